"""The examples give the answers that their theory demands."""

import numpy as np
import pytest
from helpers import ROOT

import equisweep as eq
from benchmarks import players

ECONOMY = str(ROOT / "examples/economy.py")


@pytest.mark.parametrize("elasticity", [0.3, 1.0, 2.0])
def test_the_economy_replicates_its_benchmark_at_any_elasticities(elasticity):
    kinds = ("input", "factor", "demand")
    problem = eq.load(ECONOMY, **{f"{kind}_elasticity": elasticity for kind in kinds})
    result = eq.solve(problem, max_iterations=0, tol=1e-10)
    assert result.solved and abs(result.outputs["welfare_pct"]) < 1e-10


def test_the_economy_is_smooth_through_an_elasticity_of_one_and_obeys_walras_law():
    scenarios = {"factor_elasticity": [1 - 1e-4, 1 - 1e-13, 1.0, 1 + 1e-4]}
    results = eq.solve_many(ECONOMY, params={"cap": 0.8, "vat": 0.1}, scenarios=scenarios, tol=1e-9)
    below, near, at, above = results.outputs["welfare_pct"]
    assert results.solved.all() and at < -1
    np.testing.assert_allclose([near, (below + above) / 2], at, atol=1e-6)
    capped = results[2]
    assert capped.notes == [] and capped.to_frame("wage").F.abs().max() < 1e-6
    assert capped["output[2040,energy]"] == pytest.approx(0.8 * 1.02**15)


def test_the_power_market_has_the_conditions_that_one_derives_by_hand():
    derived, written = players.market.problem(tax=7.0), players.by_hand(6, tax=7.0)
    assert derived.names == written.names
    points = np.random.default_rng(0).uniform(0, 50, (3, derived.n))
    np.testing.assert_allclose(derived.evaluate(points), written.evaluate(points), atol=1e-10)
    result = eq.solve(derived)
    assert result.solved and result["ramp_up"].max() > 1 and result["forward"].max() > 1
    assert max(eq.regrets(result, starts=0).values()) < 1e-4
