"""Figures show the right numbers under the right names, and every result shows itself."""

import pickle
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import equisweep as eq
from problems.errors import InputError
from solvers import figures
from solvers.answers import Answer, labelled_answer

YEARS, SECTORS = [2025, 2030, 2035], ["agr", "ind"]
HOSTILE = r"_<b>$\nonsense{$"


def answer(count, *axes, **fields):
    labels = list(product(*axes))
    values = np.random.default_rng(0).normal(size=(count, len(labels)))
    return replace(labelled_answer("y", (), labels, values), **fields)


def drawn(found, **how):
    return figures.draw(found, Figure().subplots(), **how)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_bars_stand_beside_their_policies_and_a_failure_is_no_zero():
    ax = drawn(Answer("y", (), [()], np.array([[2.0], [np.nan], [-1e-15]]), ["a", "b", "c"]))
    assert [tick.get_text() for tick in ax.get_yticklabels()] == ["a", "b", "c"]
    assert ax.patches[0].get_width() == 2
    assert [text.get_text() for text in ax.texts] == ["2.000", "no value", "0.000"]


def test_bars_near_the_base_case_start_from_it_and_show_their_levels():
    ax = drawn(Answer("gdp", (), [()], np.array([[5100.0], [4950]]), base=np.array([5000.0])))
    assert [(bar.get_x(), bar.get_width()) for bar in ax.patches] == [(5000, 100), (5000, -50)]
    assert [text.get_text() for text in ax.texts] == ["5,100", "4,950"]
    assert ax.get_xlabel() == "bars start at the base case, 5,000"


def test_sectors_are_grouped_bars_and_years_are_lines():
    sectors, path = (answer(2, axis, scenarios=["a", "b"]) for axis in (SECTORS, YEARS))
    assert [bar.get_height() for bar in drawn(sectors).patches] == list(sectors.values.ravel())
    ax = drawn(path)
    assert legend(ax) == ["a", "b"]
    np.testing.assert_array_equal(ax.lines[1].get_data(), [YEARS, path.values[1]])


def test_twenty_policies_all_look_different():
    lines = drawn(answer(20, YEARS)).lines
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 20


def test_each_sector_has_a_panel_whichever_axis_is_time():
    found = answer(2, SECTORS, YEARS)
    panels = drawn(found).child_axes
    assert [panel.get_title() for panel in panels] == SECTORS
    np.testing.assert_array_equal(panels[1].lines[0].get_ydata(), found.values[0, 3:])


def test_a_grid_is_a_curve_for_each_setting_of_the_other_parameter():
    found = answer(6, parameters={"n": [1, 1, 1, 2, 2, 2], "tax": [3, 1, 2] * 2})
    ax = drawn(found)
    assert ax.get_xlabel() == "tax" and legend(ax) == ["n=1", "n=2"]
    np.testing.assert_array_equal(ax.lines[1].get_data(), [[1, 2, 3], found.values[[4, 5, 3], 0]])


def test_a_figure_says_what_it_leaves_out():
    assert "40 of 60 entries" in drawn(answer(1, [f"s{k}" for k in range(60)])).get_title()
    sample = answer(50, sampled=True)
    sample.values[:3] = np.nan
    ax = drawn(sample)
    assert "3 of 50" in ax.get_title() and sum(bar.get_height() for bar in ax.patches) == 47


@pytest.mark.parametrize(
    ("kind", "axes"),
    [
        *((kind, []) for kind in ("bars", "histogram", "curve")),
        *((kind, [[HOSTILE, "b"]]) for kind in ("grouped_bars", "heat_map", "ranges", "paths")),
        ("panels", [YEARS, [HOSTILE]]),
    ],
)
def test_users_text_is_never_mathematics_and_gaps_do_no_harm(kind, axes):
    found = answer(3, *axes, name=HOSTILE, scenarios=[HOSTILE, "b", "c"])
    found = replace(found, parameters={HOSTILE: [HOSTILE, "b", "c"]}, base=found.values[0])
    found.values[1:, 0] = np.nan, np.inf
    ax = drawn(found, kind=kind)
    ax.figure.draw_without_rendering()  # it raises for mathematics that does not parse
    if kind in ("grouped_bars", "paths", "panels"):
        assert legend(ax)[0] == HOSTILE.replace("$", r"\$")


@pytest.mark.parametrize(
    ("how", "message"),
    [
        ({"kind": "bar"}, "'bars'"),
        ({"kind": "histogram"}, "an entry"),
        ({"against": "t"}, "varied"),
    ],
)
def test_a_figure_that_does_not_fit_is_refused(how, message):
    with pytest.raises(InputError, match=message):
        drawn(answer(2, SECTORS), **how)


def market(tax=1.0):
    def outputs(q):
        return {HOSTILE: 12345 * q[0]}

    return eq.Problem(lambda q: q + tax - 3, [1.0], names=["qty"], name=HOSTILE, outputs=outputs)


@pytest.mark.parametrize(
    ("make", "number"),
    [
        (lambda: eq.solve(market), "24690"),
        (lambda: eq.solve_many(market, [[0], [1]]), "24690"),
        (lambda: eq.solve_many(market, scenarios=[{"scenario": HOSTILE, "tax": 2}]), "12345"),
        (lambda: pickle.loads(pickle.dumps(eq.find_all(market, 2, max_runs=3))), "24690"),
        (lambda: eq.sensitivity(market, "tax"), "-12345"),
        (lambda: eq.calibrate(market, {"tax": 1}, {"qty": 0.25}), "2.75"),
        (lambda: eq.follow(market, "tax", (0, 1.75), samples=2), "1.75"),
    ],
)
def test_every_result_shows_its_numbers_and_draws_itself(make, number):
    found = make()
    page = found._repr_html_()
    assert number in repr(found) and f"<td>{number}</td>" in page
    assert "<b>" not in page and "&lt;b&gt;" in page and "tex2jax_ignore" in page
    own, before = Figure().subplots(), pyplot.get_fignums()
    assert found.plot(ax=own) is own and own.has_data()
    assert pyplot.get_fignums() == before


def test_outputs_come_before_variables():
    for found in (eq.solve(market), eq.solve_many(market)):
        assert repr(found).rindex(HOSTILE) < repr(found).index("qty")
