import numpy as np
import pytest

from benchmarks import rungs
from problems import load
from solvers.methods.registry import METHODS
from solvers.methods.sequence import Sequence, Stage, without
from solvers.running import run


def even(facts, which):
    return which % 2 == 0


def turns(sequence):
    """Of five runs. Each action is the list of the runs that it solves."""
    unsolved, taken = np.ones(5, dtype=bool), []
    for name, solves, which in sequence.turns(np.arange(5), unsolved.take):
        taken.append((name, which.tolist()))
        unsolved[np.intersect1d(which, solves).astype(int)] = False
    return taken


def test_a_stage_gets_the_unsolved_runs_that_meet_its_condition():
    inner = Sequence((Stage("b", [2, 3]), Stage("c", [4])))
    stages = Stage("a", [0]), Stage("inner", inner, even), Stage("d", [1, 3]), Stage("e", [])
    expected = [("a", [0, 1, 2, 3, 4]), ("b", [2, 4]), ("c", [4]), ("d", [1, 3])]
    assert turns(Sequence(stages)) == expected


def test_once_keeps_a_run_from_taking_a_name_twice():
    stages = Stage("a", [], even), Stage("a", []), Stage("a", [])
    assert turns(Sequence(stages, once=True)) == [("a", [0, 2, 4]), ("a", [1, 3])]
    assert len(turns(Sequence(stages))) == 3


def test_a_tree_prints_each_subtree_once_and_is_pruned_by_path():
    inner = Sequence((Stage("a", 0), Stage("b", 0, even), Stage("a", 0)))
    tree = Sequence((Stage("first", inner), Stage("second", inner)))
    assert str(tree) == "first\n    a, 2 times in all\n    b if even\nsecond: as above"
    assert str(without(tree, "first/a")).startswith("first\n    b if even\nsecond\n    a, 2")
    assert str(without(tree, "a")) == "first\n    b if even\nsecond\n    b if even"
    with pytest.raises(ValueError, match="no stage is called 'rst/a'"):
        without(tree, "rst/a")


def test_auto_is_ablated_at_any_depth():
    problem, auto = load("hansmcp"), METHODS["auto"]

    def rung(method):
        return run(problem, problem.starts[:1], method, "default", True).rung[0]

    assert rung(auto) == "interior"
    assert rung(without(auto, "interior/near")) not in ("interior", None)
    assert rung(auto) == "interior"


def test_the_benchmark_credits_the_stages_that_solved_a_run():
    problem, auto, taken = load("hansmcp"), METHODS["auto"], []
    _, results = rungs.solve(rungs.watched(auto, taken), problem, problem.starts[0])
    assert results.solved.all() and taken[-1] == "medium ladder/interior/near"
    credited = rungs.credited(["newton", "interior/near"], rungs.all_stages(auto))
    assert credited == {"interior", "interior/near"}
