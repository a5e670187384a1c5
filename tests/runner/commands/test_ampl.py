"""The solver protocol, with real Pyomo as the client."""

import runpy

import pyomo.environ as pyo
import pytest
from helpers import ENVIRONMENT, ROOT, rows
from hypothesis import given
from hypothesis import strategies as st
from pyomo.common.errors import ApplicationError
from pyomo.mpec import Complementarity, complements

from benchmarks import pyomo_models
from runner import sweep
from runner.cli import main
from runner.commands import ampl

EXAMPLE = ROOT / "examples/pyomo_market.py"


@pytest.fixture
def solver(on_path):
    return pyo.SolverFactory("equisweep")


def market():
    return runpy.run_path(EXAMPLE)["market"]()


def test_the_example(solver, capsys):
    assert solver.available()
    runpy.run_path(EXAMPLE, run_name="__main__")
    assert capsys.readouterr().out.split()[1::2] == ["4.0000", "2.0000", "3.0000", "0.0000"]


def test_every_form_of_condition_with_the_helpers_restored(solver):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 2)), pyo.Var(initialize=1)
    m.z, m.w = pyo.Var(within=pyo.NonNegativeReals, initialize=1), pyo.Var(initialize=3)
    m.cost = pyo.Expression(expr=pyo.exp(m.x) + m.z)
    m.boxed = Complementarity(expr=complements(m.x**2 - 25 >= 0, m.x >= 0))
    m.above = Complementarity(expr=complements(m.y - m.cost <= 0, m.y <= 20))
    m.neither_bare = Complementarity(expr=complements(m.w - m.z >= 0, m.w**3 - 1 >= 0))
    m.equation = pyo.Constraint(expr=m.z**2 == 8 * m.x)
    m.dummy = pyo.Objective(expr=0)
    pyo.assert_optimal_termination(solver.solve(m))
    values = [v.value for v in (m.x, m.y, m.z, m.w, m.boxed.bv)]
    assert values == pytest.approx([2, 4 + pyo.exp(2), 4, 4, -21], abs=1e-5)


@pytest.mark.parametrize(
    ("labels", "words"), [(True, "condition clearing"), (False, "condition 2 of 3")]
)
def test_a_failure_names_the_condition_at_fault(solver, labels, words):
    m = pyo.ConcreteModel()
    m.other, m.p, m.q = pyo.Var(), pyo.Var(initialize=1), pyo.Var(bounds=(0, 7))
    m.profit = Complementarity(expr=complements(2 + m.q**2 - m.p >= 0, m.q >= 0))
    m.clearing = Complementarity(expr=complements(m.q - 10 >= 0, m.p >= 0))
    m.third = Complementarity(expr=complements(pyo.exp(m.other) - 2 >= 0, m.other >= 0))
    results = solver.solve(m, symbolic_solver_labels=labels, options={"major_iteration_limit": 300})
    assert not pyo.check_optimal_termination(results)
    assert words in results.solver.message.split(", then")[0]


def test_options_of_path(solver):
    options = {"major_iteration_limit": 1, "crash_method": "none", "note": "a b", "output": "no"}
    results = solver.solve(
        market(), options=options | {"convergence_tolerance": 1e-9, "time_limit": 9}
    )
    assert results.solver.termination_condition == pyo.TerminationCondition.maxIterations
    assert (
        results.solver.message.count("is ignored") == 2 and "crash_method" in results.solver.message
    )


def test_a_model_that_is_no_mcp_is_refused_with_the_reason(solver, caplog):
    m = market()
    m.plants = pyo.Var(within=pyo.Integers)
    m.limit = pyo.Constraint(expr=m.plants == m.price)
    with pytest.raises(ApplicationError):
        solver.solve(m, symbolic_solver_labels=True)
    assert "1 integer or binary variables (likely plants)" in caplog.text


def test_a_stub_the_environment_and_vbtol(tmp_path, monkeypatch, capsys):
    path = pyomo_models.write(market(), tmp_path / "a.b.nl")
    path.write_text(path.read_text().replace("g3 1 1 0", "g3 1 3 0 1e-05", 1))
    monkeypatch.setenv("equisweep_options", "major_iteration_limit 0 output = no")
    for words, code in [([], 473), (["max_iterations=99"], 0)]:
        assert main([str(tmp_path / "a.b"), "-AMPL", *words]) == 0
        lines = (tmp_path / "a.b.sol").read_text().split("\n\n")[1].splitlines()
        assert lines[:10] == ["Options", "5", "1", "3", "0", "8", "0", "8", "8", "1e-05"]
        assert lines[18:] == [f"objno 0 {code}"] and not capsys.readouterr().out
    assert main([str(path), "-AMPL", "convergence_tolerance=tight"]) == 2
    assert not (tmp_path / "a.b.sol").exists()


def test_a_pyomo_model_can_be_swept(client, tmp_path):
    path = pyomo_models.write(pyomo_models.spatial_market(15), tmp_path / "m.nl")
    runs = rows(sweep(path, starts=3, out=tmp_path / "out", client=client))
    assert runs["solved"].to_pylist() == [True] * 3 and set(runs["n"].to_pylist()) == {255}
    assert "flow[14,14]" in next((tmp_path / "out/variables").iterdir()).read_text()


def test_a_method_that_raises_is_a_failure_with_its_message(solver, tmp_path):
    plugin = tmp_path / "broken.py"
    plugin.write_text("import equisweep as eq\neq.method('broken')(lambda problem, x0: [][0])\n")
    results = solver.solve(market(), options={"plugins": str(plugin), "method": "broken"})
    assert results.solver.id == 203 and "method_error" in results.solver.message


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        (['method="semismooth"', 'output="no"'], {"method": "semismooth", "output": False}),
        (["note=it's", "tol = 1d-8 version", "seed", "3"], {"tol": 1e-8, "seed": 3}),
        (["version tol 1D-3", "local"], {"tol": 1e-3, "local": True}),
        (["crash_method none output no"], {"output": False}),
        (["plugins=my files/it's.py"], {"plugins": "my files/it's.py"}),
        (["cumulative_iteration_limit=0", "major_iteration_limit=9"], {"max_iterations": 0}),
    ],
)
def test_options_are_split_as_ampls_library_does(arguments, options):
    assert ampl.read_options(arguments)[0] == options


@given(
    st.lists(st.text("ab =\"'"), max_size=3), st.sampled_from("\"'"), st.sampled_from(["=", " = "])
)
def test_any_quoted_value_comes_back(values, quote, sign):
    text = " ".join(f"k{sign}{quote}{value.replace(quote, 2 * quote)}{quote}" for value in values)
    assert ampl.split_options(text) == [("k", value) for value in values]


def test_an_options_file(tmp_path):
    (path := tmp_path / "path.opt").write_text(
        "* a comment\nconvergence_tolerance 1e-3;\nseed 1;\n"
    )
    assert ampl.read_options([f"optfile={path}", "seed=2"]) == ({"tol": 1e-3, "seed": 2}, [])


def test_the_message_has_notes_and_no_colon(solver):
    m = pyo.ConcreteModel()
    m.p = pyo.Var(["12:00", "b"], initialize=1, bounds=(0, None))
    m.c = Complementarity(
        [0, 1],
        rule=lambda m, i: complements(m.p["12:00"] >= 2 * m.p["b"], m.p[["12:00", "b"][i]] >= 0),
    )
    m.scaling_factor = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.scaling_factor[m.p["b"]] = 10
    message = solver.solve(m, symbolic_solver_labels=True).solver.message
    assert "not isolated" in message and "scaling_factor is not used" in message
    assert "x3a" not in message


def test_a_greek_name_on_a_western_console(equisweep, tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["\u03c1"], initialize=1)
    m.c = pyo.Constraint(["\u03c1"], rule=lambda m, i: m.x[i] ** 2 == -1)
    m.write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    western = {"env": ENVIRONMENT | {"PYTHONIOENCODING": "cp1252"}}
    assert "u03c1" in equisweep("m", "-AMPL", "max_iterations=3", **western).stdout
    stored = ROOT / "tests/runner/stored/format-1"
    assert "\u03c1" in equisweep("query", stored, "SELECT '\u03c1'", **western).stdout


def test_a_model_that_is_transformed_once_is_solved_again_in_silence(solver, caplog):
    pyo.TransformationFactory("mpec.nl").apply_to(m := market())
    for _ in range(2):
        pyo.assert_optimal_termination(solver.solve(m))
    assert not caplog.text
