"""Each constant of the paper's methods is an option, and the history says which test fired."""

import math
from dataclasses import fields

import numpy as np
import pytest

import equisweep as eq
from solvers import methods
from solvers.methods import escapes
from solvers.options import Options, read_by


@pytest.fixture(autouse=True)
def registry():
    before = dict(methods.METHODS)
    yield
    methods.METHODS.clear()
    methods.METHODS.update(before)


def path(method, **options):
    problem = eq.Problem(lambda x: 0.02 * x**2 + np.sin(2 * x[::-1]) + 1.5, [[0.3, 2.0], [1, -1]])
    results = eq.solve_many(problem, method=method, max_iterations=150, **options)
    return results.history.columns["merit"].tolist()


@pytest.mark.parametrize("name", read_by("attempts", "tunneling", "filled"))
def test_each_changes_the_methods_that_use_it_and_warns_for_the_others(name):
    default = getattr(Options, name)
    value = {"theta": "rational", "wolfe_decrease": 0.49}.get(name)
    value = value or (1 if isinstance(default, int) else default / 20)
    own = "tunneling_classical" if name in read_by("tunneling") else "filled_exponential"
    base = (
        {"filled_stride": 2.0, "filled_rho": 1e3, "theta": lambda t: 1.0} if "wolfe" in name else {}
    )
    assert path(own, **base) != path(own, **base | {name: value})
    other = "semismooth" if name in read_by("attempts") else "restart"
    with pytest.warns(UserWarning, match=f"{name} has no effect on {other}"):
        assert path(other, **{name: value}) == path(other)
    assert name in {field.name for field in fields(Options)}


def test_a_variant_fixes_its_options_and_differences_its_theta():
    eq.variant("mine", "filled_exponential", theta="rational", filled_r=0.1)
    assert path("mine") == path("filled_rational", filled_r=0.1)
    with pytest.warns(UserWarning, match="filled_r has no effect on mine"):
        assert path("mine", filled_r=5.0) == path("mine")
    t, theta = np.linspace(0.01, 3, 9), escapes.Theta.of(lambda t: math.exp(-t * t))
    np.testing.assert_allclose(
        theta.derivative(t), escapes.EXPONENTIAL_THETA.derivative(t), rtol=1e-6
    )
    with pytest.raises(eq.InputError, match=r"theta\(0\) = 1"):
        eq.variant("bad", "filled_exponential", theta=lambda t: 1 + t)
    with pytest.raises(eq.InputError, match="did you mean 'filled_r'"):
        eq.variant("bad", "filled_exponential", r=1)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"delta": 0.5, "rho": 1e3, "damped": False, "min_step": 1e-12}, "delta"),
        ({"max_direction": 1e-9}, "max_direction"),
        ({"patience": 1}, "patience"),
        ({"patience": 0, "min_step": 0.9, "memory": 1}, "min_step"),
        ({"max_iterations": 1}, "budget"),
    ],
)
def test_the_history_names_the_test_that_fired(options, reason):
    problem = eq.Problem(lambda x: x**2 + 1, [0.3, 2.0], lower=[-np.inf, 0])
    reasons = eq.solve(problem, method="semismooth", **options).history.reason
    assert reasons[-1] == reason and set(reasons[:-1]) <= {""}


def test_restart_jumps_after_each_phase_that_ends():
    history = eq.solve("billups", method="restart").history
    assert set(history.phase) == {"newton", "jump"} and history.reason[-1] == "solved"
    jumps = np.flatnonzero((history.phase == "jump") & (history.step == 0))
    assert len(jumps) and all(history.reason[jumps - 1])
