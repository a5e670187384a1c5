"""Results that a release pickled open today, with their numbers and their problem."""

import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import equisweep as eq
from benchmarks.common import checked_out


@pytest.fixture(scope="module")
def pickled(tmp_path_factory):
    file = tmp_path_factory.mktemp("pickles") / "all.pickle"
    script = Path(__file__).with_name("make_pickles.py").read_text()
    try:
        with checked_out("4d6219c") as release:
            subprocess.run([sys.executable, "-c", script, file], cwd=release, check=True)
    except subprocess.CalledProcessError as error:
        if error.cmd[0] != "git":
            raise
        pytest.skip("the release is not in this checkout's history")
    return {name: pickle.loads(data) for name, data in pickle.loads(file.read_bytes()).items()}


@pytest.mark.parametrize("name", ["library", "blocks", "number", "file", "pyomo"])
def test_a_result_keeps_its_point_and_a_problem_that_still_solves(pickled, name):
    result = pickled[name]
    assert isinstance(result, eq.Result) and result.solved and "solved" in str(result)
    assert len(result.to_frame()) == result.problem.n
    again = eq.solve(result.problem, result.x)
    assert again.solved and again.k_total == 0


def test_labels_outputs_and_histories_arrive(pickled):
    result = pickled["blocks"]
    assert result["q[north]"] == pytest.approx(19 / 3)
    assert result.outputs["total"] == pytest.approx(35 / 3)
    assert result.outputs["share[south]"] == pytest.approx(16 / 35)
    np.testing.assert_array_equal(pickled["library"].history["x"][-1], pickled["library"].x)
    assert pickled["failed"].status == "iteration_limit"


def test_several_runs_and_scenarios_arrive(pickled):
    assert pickled["many"].solved.all() and pickled["many"][0].solved
    frame = pickled["scenarios"].to_frame()
    assert list(frame["scenario"]) == ["low", "high"]
    np.testing.assert_allclose(frame["total"], [35 / 3, 29 / 3], rtol=1e-6)
    roots = sorted(pickled["solutions"].x[:, 0])
    np.testing.assert_allclose(roots, [-1, 0, 1], atol=1e-6)


def test_derived_numbers_arrive(pickled):
    assert pickled["sensitivity"].outputs["total"][0] == pytest.approx(-2 / 3)
    assert pickled["calibration"].params["tax"] == pytest.approx(4)
    assert pickled["findings"] and all(map(str, pickled["findings"]))
    for value in pickled.values():
        assert repr(value)
