import json
import math
import pickle
import random
import struct
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

from benchmarks import pyomo_models
from problems import load
from problems.errors import InputError
from problems.evaluation.evaluator import linear_rows
from problems.importers import nl
from problems.importers.nl import read
from solvers import find_all, solve, solve_many


@pytest.fixture(params=["scalars", "arrays"])
def either_way(request, monkeypatch):
    if request.param == "arrays":
        monkeypatch.setattr(nl, "WIDE", 0)


def header(n, m, nonzeros, form="g", arithmetic=0, defined=0):
    lines = [f"{form}3 1 1 0", f"{n} {m} 0", "0 0", "0 0", "0 0 0", f"0 0 {arithmetic} 1"]
    return "\n".join([*lines, "0 0 0 0 0", f"{nonzeros} 0", "0 0", f"{defined} 0 0 0 0", ""])


def one_row(tmp_path, tokens, before="", defined=0):
    """A file in which the one free variable is complementary to this expression."""
    body = before + "C0\n" + "\n".join(tokens.split()) + "\nr\n5 0 1\nb\n3\nJ0 1\n0 0\n"
    (tmp_path / "m.nl").write_text(header(1, 1, 1, defined=defined) + body)
    return tmp_path / "m.nl"


UNARY = {13: "floor", 14: "ceil", 15: "fabs", 37: "tanh", 38: "tan", 39: "sqrt", 40: "sinh"}
UNARY |= {41: "sin", 42: "log10", 43: "log", 44: "exp", 45: "cosh", 46: "cos", 47: "atanh"}
UNARY |= {49: "atan", 50: "asinh", 51: "asin", 53: "acos"}
EXPRESSIONS = {f"o{opcode} v0": getattr(math, name) for opcode, name in UNARY.items()} | {
    "o52 o0 v0 s1": lambda x: math.acosh(x + 1),
    "o1 o77 v0 o3 l2 v0": lambda x: x * x - 2 / x,
    "o76 o16 v0 n3": lambda x: -(x**3),
    "o2 o78 n2 v0 o5 v0 v0": lambda x: 2**x * x**x,
    "o48 v0 n-2": lambda x: math.atan2(x, -2),
    "o0 o4 o2 v0 n10 n4 o55 n-7 n2": lambda x: math.fmod(10 * x, 4) - 3,
    "o54 3 o6 v0 n0.5 o11 2 v0 n0.1 o12 3 n0 v0 n0.2": lambda x: x - 0.5 + 0.1 + x,
    "o54 3 o56 n1234.5 n2 o57 n-2.678 n1 o58 n2.678 n2": lambda x: 1200 - 2.7 + 2.67,
    "o54 6 o22 v0 n1 o23 n1 v0 o24 v0 v0 o28 v0 n1 o29 v0 n0 o30 v0 n1": lambda x: 4,
    "o54 5 o20 n0 v0 o21 n0 v0 o34 v0 o73 v0 n5 o72 n0 n0 n1": lambda x: 3,
    "o0 o70 3 v0 n1 n0 o71 3 n0 n0 v0": lambda x: 1,
    "o35 o29 v0 n1 o2 v0 o44 o39 o1 v0 n1 o2 v0 v0": lambda x: x * x,  # the other branch is NaN
    "o64 3 n-1 n-2 n3 n0.5 n7 v0": lambda x: 1.5 + 7 * (x - 0.5),
}


@pytest.mark.parametrize("tokens", EXPRESSIONS)
@pytest.mark.usefixtures("either_way")
def test_each_operator_and_its_derivative(tmp_path, tokens):
    problem, function, x = load(one_row(tmp_path, tokens)), EXPRESSIONS[tokens], 0.7
    assert np.isclose(problem.evaluate([x])[0], function(x))
    slope = (function(x + 1e-6) - function(x - 1e-6)) / 2e-6
    assert np.isclose(problem.jacobian(np.array([[x]]))[0, 0, 0], slope, atol=1e-6)


def binary(order):
    """x0 >= 0 with x0^2 - 4 + x1, and x1 = 3; with a suffix, duals and column counts."""

    def pack(code, *values):
        return struct.pack(order + code, *values)

    parts = [b"S", pack("iii", 4, 1, 2), b"ab", pack("id", 0, 1.5), b"C", pack("i", 0), b"o"]
    parts += [pack("i", 1), b"o", pack("i", 77), b"v", pack("i", 0), b"s", pack("h", 4)]
    parts += [b"C", pack("i", 1), b"n", pack("d", 0), b"d", pack("iid", 1, 0, 1)]
    parts += [b"x", pack("iid", 1, 0, 5), b"r5", pack("ii", 1, 1), b"4", pack("d", 3)]
    parts += [b"b2", pack("d", 0), b"3", b"K", pack("ii", 1, 1)]
    parts += [b"J", pack("iiidid", 0, 2, 0, 0, 1, 1), b"J", pack("iiid", 1, 1, 1, 1)]
    return header(2, 2, 3, "b", "<>".index(order) + 1).encode() + b"".join(parts)


@pytest.mark.parametrize("order", "<>")
def test_a_binary_file_in_either_byte_order(tmp_path, order):
    (tmp_path / "m.nl").write_bytes(binary(order))
    np.testing.assert_allclose(solve(load(tmp_path / "m.nl")).x, [1, 3], rtol=1e-6)


def test_defined_variables_are_not_expanded(tmp_path):
    doubling = "".join(f"V{i} 1 0\n{i - 1} 0.5\no2\nn0.5\nv{i - 1}\n" for i in range(1, 201))
    problem = load(one_row(tmp_path, "o1 v200 n3", doubling, defined=200))
    assert np.isclose(solve(problem).x[0], 3)


def test_deep_expressions_are_read_up_to_a_limit_and_huge_claims_refused(tmp_path):
    assert load(one_row(tmp_path, "o0 n1 " * 3000 + "v0")).evaluate([1]) == 3001
    with pytest.raises(InputError, match="nested more than"):
        load(one_row(tmp_path, "o16 " * 500_000 + "v0"))
    for claim in (10**9, 900_000):
        (tmp_path / "m.nl").write_text(header(claim, claim, 0))
        with pytest.raises(InputError, match="the header claims"):
            load(tmp_path / "m.nl")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    path = tmp_path_factory.mktemp("nl") / "m.nl"
    return [
        pyomo_models.write(pyomo_models.spatial_market(2), path, False).read_bytes(),
        binary("<"),
    ]


def test_no_truncation_passes_for_a_whole_file(samples, tmp_path):
    for content in samples:
        for length in range(len(content)):
            (tmp_path / "m.nl").write_bytes(content[:length])
            with pytest.raises(InputError, match=r"^m\.nl: "):
                load(tmp_path / "m.nl")


@pytest.mark.parametrize("seed", range(4))
def test_a_mutated_file_gives_a_clear_error_or_a_model_that_runs(samples, tmp_path, seed):
    rng, outcomes = random.Random(seed), set()
    words = [
        b"-1",
        b"0",
        b"1",
        b"4",
        b"9",
        b"\n",
        b"1e999",
        b"nan",
        b"99999999999",
        b"\xff",
        b"o54\n",
        b"",
    ]
    for _ in range(150):
        content = bytearray(rng.choice(samples))
        for _ in range(rng.randint(1, 2)):
            at = rng.randrange(len(content))
            content[at : at + rng.choice([1, 1, 1, 4, 9])] = rng.choice([*words, rng.randbytes(1)])
        (tmp_path / "m.nl").write_bytes(content)
        try:
            problem = load(tmp_path / "m.nl")
        except InputError as error:
            assert str(error).startswith("m.nl: ") and "\n" not in str(error)
            outcomes.add("refused")
        else:
            assert solve(problem, max_iterations=2).k_total <= 2
            outcomes.add("read")
    assert outcomes == {"refused", "read"}


@pytest.mark.parametrize("build", [pyomo_models.cournot, pyomo_models.exchange])
def test_a_pyomo_model_is_the_same_problem_as_its_numpy_twin(tmp_path, build):
    model, plain = build()
    problem = load(pyomo_models.write(model, tmp_path / "m.nl"))
    order = [plain.names.index(name) for name in problem.names]
    starts = 10 ** np.random.default_rng(0).uniform(-1, 1, (30, plain.n))
    assert problem.n == plain.n
    np.testing.assert_allclose(problem.evaluate(starts[:, order]), plain.evaluate(starts)[:, order])
    assert solve_many(problem, starts).solved.all() and len(find_all(problem, 16)) == 1


def test_an_equality_must_hold_even_at_its_variables_bound(tmp_path):
    for side, solvable in [(-6, True), (3, False)]:  # x - x^2 = side, x >= 0
        body = f"C0\no16\no77\nv0\nr\n4 {side}\nb\n2 0\nJ0 1\n0 1\n"
        (tmp_path / "m.nl").write_text(header(1, 1, 1) + body)
        results = solve_many(load(tmp_path / "m.nl"), [[0], [0.2], [9]], max_iterations=1000)
        assert (results.solved == solvable).all() and (not solvable or np.allclose(results.x, 3))


# Pyomo wrote these from our own models, and three flags of two_sided were then set to 3, as AMPL
# writes them. Each binary file is an item-by-item conversion of its text twin.
FILES = Path(__file__).parent / "nl_files"
EXPECTED = json.loads((FILES / "expected.json").read_text())
BINARY = ["defined_variables_binary", "if_and_abs_binary", "market_binary", "two_sided_binary"]


@pytest.mark.parametrize("name", [*EXPECTED, *BINARY])
@pytest.mark.usefixtures("either_way")
def test_a_reference_file_has_its_known_solution(name):
    result = solve(load(FILES / f"{name}.nl"))
    solution = EXPECTED[name.removesuffix("_binary")]["solution"]
    assert result.solved
    assert {key: result[key] for key in solution} == pytest.approx(solution, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("not_square", "not square, with 2 variables .* missing, for y"),
    ],
)
def test_a_file_that_is_no_complementarity_problem_is_refused(name, reason):
    with pytest.raises(InputError, match=reason):
        load(FILES / f"{name}.nl")


def test_an_objective_does_not_choose_among_isolated_solutions():
    with pytest.warns(UserWarning, match="objective o is ignored"):
        problem = load(FILES / "has_objective.nl")
    assert sorted(problem.select(find_all(problem, 16).x, "y")) == pytest.approx([-2, 2])


@pytest.mark.parametrize(
    ("name", "x"), [("josephy", [math.sqrt(1.5), 0, 0, 0.5]), ("t9_nlxfrm", [0.5])]
)
def test_a_public_file_has_its_known_solution(shared, name, x):
    model = read(shared / f"nl/public/{name}.nl")
    result = solve(model.problem)
    assert result.solved
    np.testing.assert_allclose(model.restore(result.x[None])[0], x, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "reason"),
    [
        ("t1a_nlxfrm", "inequalities with no complementary variable"),
        ("t3a_nlxfrm", "not square"),
        ("t2a_nlxfrm_v2", "not square"),
        ("t11_nlxfrm_v2", "not square"),
        ("t2a_nlxfrm", "names variable 6 of 5"),
        ("t11_nlxfrm", "row 1 is out of range"),
        ("test_mod_nl1", "objective .* depends on the variables"),
    ],
)
def test_a_public_file_is_refused_with_its_reason(shared, name, reason):
    with pytest.raises(InputError, match=reason):
        load(shared / f"nl/public/{name}.nl")


# An expression, a point where it is undefined, and its value at 1.
PARTIAL = [
    ("o5 o39 v0 n2", -1, 1),
    ("o77 o5 v0 n0.5", -1, 1),
    ("o44 o43 v0", -1, 1),
    ("o44 o43 v0", 0, 1),
    ("o3 v0 v0", 0, 1),
    ("o3 n1 o3 n1 v0", 0, 1),
    ("o2 v0 o76 v0 n-1", 0, 1),
    ("o2 n0 o42 v0", -1, 0),
    ("o1 o43 v0 o43 v0", -1, 0),
    ("o5 o43 v0 n0", -1, 1),
    ("o2 n0 o54 3 o51 v0 o53 v0 v0", 2, 0),
    ("o2 n0 o52 v0", 0.5, 0),
    ("o2 n0 o47 o3 v0 n2", 2, 0),
    ("o2 n0 o4 n1 v0", 0, 0),
    ("o12 2 o43 v0 n3", -1, 3),
    ("o11 2 n3 o1 o44 o2 n2 v0 o44 v0", 1000, 3),  # inf - inf
    ("o22 o39 v0 n3", -1, 1),
    ("o35 o29 o43 v0 n5 n1 n2", -1, 2),
    ("o35 o22 v0 n5 o77 o39 v0 n2", -1, 1),
    ("o21 o22 v0 n5 o22 o43 v0 n5", -1, 1),
    ("o0 v0 o2 n0 v1", -1, 1),  # v1 is sqrt(v0)
]


@pytest.mark.parametrize(("tokens", "outside", "value"), PARTIAL)
@pytest.mark.usefixtures("either_way")
def test_an_expression_is_undefined_where_any_part_is(tmp_path, tokens, outside, value):
    problem = load(one_row(tmp_path, tokens, "V1 0 0\no39\nv0\n", defined=1))
    np.testing.assert_allclose(problem.evaluate([[outside], [1]]), [[np.nan], [value]])


@pytest.mark.parametrize(
    "tokens",
    [
        "o35 o29 v0 n0 v1 n1",
        "o35 o22 v0 n0 n1 o3 n1 n0",
        "o20 o22 v0 n0 o29 v1 n0",
        "o34 o21 o29 v0 n0 o29 v1 n0",
        "o5 v0 o2 n2 v0",
    ],
)
@pytest.mark.usefixtures("either_way")
def test_what_is_not_evaluated_does_no_harm(tmp_path, tokens):
    assert load(one_row(tmp_path, tokens, "V1 0 0\no39\nv0\n", defined=1)).evaluate([-1]) == 1


def test_a_substituted_helper_keeps_its_domain(tmp_path):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(initialize=1)
    m.c = Complementarity(expr=complements(pyo.sqrt(m.x) ** 2 + 1 >= 0, m.x >= -5))
    problem = load(pyomo_models.write(m, tmp_path / "m.nl"))
    assert problem.n == 1 and not solve(problem, max_iterations=50).solved


@pytest.mark.parametrize("suffix", ["sosno", "ref", "sos", "sosref"])
def test_special_ordered_sets_are_refused(tmp_path, suffix):
    with pytest.raises(InputError, match=f"special ordered sets .*suffix {suffix}"):
        load(one_row(tmp_path, "v0", f"S0 1 {suffix}\n0 1\n"))


@pytest.mark.usefixtures("either_way")
def test_a_loaded_file_survives_pickling():
    problem = load(FILES / "market.nl")
    np.testing.assert_array_equal(solve(pickle.loads(pickle.dumps(problem))).x, solve(problem).x)


@pytest.mark.parametrize(
    ("tokens", "linear"),
    [("o3 o1 v0 n1 n2", True), ("o0 v0 o13 v0", False), ("o0 v0 o2 n0 o43 v0", False)],
)
def test_a_row_is_linear_only_without_jumps_and_limits_to_its_domain(tmp_path, tokens, linear):
    rows, _ = linear_rows(load(one_row(tmp_path, tokens)), np.ones((1, 1)))
    assert rows.tolist() == [linear]
