"""Problems that the solver was not built on, from the reference folder beside the checkout.

That folder holds other people's data, so it is no part of the repository.
"""

import importlib.util
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from problems import Problem

FOLDER = Path(__file__).resolve().parents[2] / "shared" / "corpus"
Case = dict[str, Any]


@cache
def families() -> Any:
    spec = importlib.util.spec_from_file_location("families", FOLDER / "families.py")
    assert spec is not None and spec.loader is not None
    module, sys.dont_write_bytecode = importlib.util.module_from_spec(spec), True
    spec.loader.exec_module(module)
    return module


def problem(case: Case, name: str = "case") -> Problem:
    bounds = case["lower"], case["upper"]
    return Problem(case["F"], case["x0"], *bounds, jacobian=case["J"], name=name)


def linear(M: Any, case: Case, q: Any, order: Any = slice(None)) -> Problem:
    x0, lower, upper = (case[key][order] for key in ("x0", "lower", "upper"))
    return Problem(lambda x: M @ x + q, x0, lower, upper, jacobian=lambda x: M)


def shuffled(case: Case, seed: int) -> Problem:
    """With the free variables' equations signed at random, and the variables in a random order."""
    rng, n = np.random.default_rng(seed), len(case["q"])
    free = np.isinf(case["lower"]) & np.isinf(case["upper"])
    signs, order = np.where(free, rng.choice([-1.0, 1.0], n), 1.0), rng.permutation(n)
    M = (sparse.diags_array(signs) @ case["M"]).tocsr()[order][:, order]
    return linear(M, case, (signs * case["q"])[order], order)


def linear_programmes() -> Iterator[Problem]:
    """Those QPs that were made from Netlib's LPs, without their quadratic term."""
    for name in families().names("maros"):
        if name.startswith("Q") and name != "QPTEST":
            case = families().maros(name)
            M = sparse.block_array([[None, -case["G"].T], [case["G"], None]], format="csr")
            yield linear(M, case, case["q"])


def nonlinear(every: int = 1) -> Iterator[Problem]:
    """Equilibria and optimality conditions from MPECLib and PrincetonLib, built one at a time."""
    for name in families().names("nonlinear")[::every]:
        yield problem(families().nonlinear(name), name)


def solvable(seeds: int) -> dict[str, list[Problem]]:
    """By family."""
    f = families()
    maros = [f.maros(name) for name in f.names("maros")]
    cases = {
        "maros": maros,
        "siconos": [f.siconos(name) for name in f.names("siconos")],
        "bimatrix(100)": [f.bimatrix(100, seed) for seed in range(seeds)],
        "bimatrix_simplex(100)": [f.bimatrix_simplex(100, seed) for seed in range(seeds)],
        "heavy_stack(5)": [f.heavy_stack(5, seed) for seed in range(seeds)],
        "traffic_grid(6)": [f.traffic_grid(6, seed) for seed in range(seeds)],
        "trajectory_game(4)": [f.trajectory_game(4, seed) for seed in range(seeds)],
        "zero_lower_bound(200)": [f.zero_lower_bound(200, seed) for seed in (0, 2, 4)],
        "square": [f.square(size, k) for size in f.SQUARE_23 + f.SQUARE_MINPACK for k in range(3)],
    }
    return {name: [problem(c) for c in some if c["exists"]] for name, some in cases.items()} | {
        "maros, signed and shuffled": [shuffled(case, seed) for seed, case in enumerate(maros)],
        "maros, as linear programmes": list(linear_programmes()),
    }
