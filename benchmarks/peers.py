"""The peers, each in several settings: PETSc's SNESVI, and SciPy's `root` on Fischer-Burmeister."""

from collections.abc import Callable
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.optimize import root

from benchmarks.fast_calls import FastCalls, Function
from problems import Problem
from problems.arrays import Array

Solver = Callable[[Array], Array]  # from a start to the point that it returns
ITERATIONS = 500
PETSC = {
    "PETSc ssls": ("vinewtonssls", "bt"),
    "PETSc ssls, full steps": ("vinewtonssls", "basic"),
    "PETSc rsls": ("vinewtonrsls", "bt"),
    "PETSc rsls, full steps": ("vinewtonrsls", "basic"),
}


def dense(problem: Problem, calls: FastCalls, tol: float) -> dict[str, Solver]:
    n = problem.n
    pointers = np.arange(0, n * n + 1, n, dtype=PETSc.IntType)
    columns = np.tile(np.arange(n, dtype=PETSc.IntType), n)

    def petsc(kind: str, search: str) -> Solver:
        # PETSc's own sparse LU does not pivot, so we use its dense one, which is LAPACK's.
        matrix = PETSc.Mat().createDense([n, n], comm=PETSc.COMM_SELF)
        matrix.setUp()
        matrix.setValuesCSR(pointers, columns, np.zeros(n * n))
        matrix.assemble()
        entries = matrix.getDenseArray()

        def fill(x: Array) -> None:
            entries[:] = calls.jacobian(x)

        return _snes(problem, calls.F, matrix, fill, kind, search, tol)

    def scipy(method: str, options: dict[str, int]) -> Solver:
        return lambda x0: (
            root(calls.phi, x0, jac=calls.phi_jacobian, method=method, options=options).x
        )

    return {name: petsc(*settings) for name, settings in PETSC.items()} | {
        "SciPy hybr": scipy("hybr", {"maxfev": ITERATIONS}),
        "SciPy lm": scipy("lm", {"maxiter": ITERATIONS}),
    }


def sparse(problem: Problem, tol: float) -> dict[str, Solver]:
    """For a problem with a constant, symmetric positive definite Jacobian."""
    assert problem.jacobian is not None
    A = problem.jacobian(problem.starts[0])
    csr = A.indptr.astype(PETSc.IntType), A.indices.astype(PETSc.IntType), A.data

    def petsc(kind: str, search: str) -> Solver:
        matrix = PETSc.Mat().createAIJ(A.shape, csr=csr, comm=PETSc.COMM_SELF)
        return _snes(
            problem, problem.F, matrix, lambda x: matrix.setValuesCSR(*csr), kind, search, tol
        )

    return {name: petsc(*settings) for name, settings in PETSC.items()}


def _snes(
    problem: Problem,
    F: Function,
    matrix: Any,
    fill: Callable[[Array], None],
    kind: str,
    search: str,
    tol: float,
) -> Solver:
    x, f, lower, upper = (PETSc.Vec().createSeq(problem.n) for _ in range(4))
    lower.array, upper.array = (
        np.maximum(problem.lower, PETSc.NINFINITY),
        np.minimum(problem.upper, PETSc.INFINITY),
    )

    def function(_: Any, point: Any, out: Any) -> None:
        out.array_w[:] = F(point.array_r)

    def jacobian(_: Any, point: Any, *__: Any) -> None:
        fill(point.array_r)
        matrix.assemble()

    def build() -> Any:
        snes = PETSc.SNES().create(PETSc.COMM_SELF)
        snes.setType(kind)
        snes.setFunction(function, f)
        snes.setJacobian(jacobian, matrix)
        snes.setVariableBounds(lower, upper)
        # It stops on the 2-norm of Phi, which is at least 0.58 times the natural residual.
        snes.setTolerances(rtol=0, atol=tol / 2, stol=0, max_it=ITERATIONS)
        snes.setDivergenceTolerance(PETSc.UNLIMITED)
        snes.getLineSearch().setType(search)
        snes.getKSP().setType("preonly")
        snes.getKSP().getPC().setType("lu")
        return snes

    built = [build()]

    def solve(x0: Array) -> Array:
        x.array_w[:] = x0
        try:
            built[0].solve(None, x)
        except PETSc.Error:  # a singular matrix, which leaves the object unusable
            built[0] = build()
        return x.array_r.copy()

    return solve
