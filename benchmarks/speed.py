"""Solved starts per CPU second, beside the peers: one process, one thread, one judge.

    python benchmarks/speed.py [--seconds 1] [--only kojshin nash] [--plot docs/speed.png]

PETSc is no dependency of equisweep. If it is missing, this script installs it with micromamba in
benchmarks/.peers, and runs there, us and the peers alike.
"""

import importlib.util
import os
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])
ENVIRONMENT = ROOT / "benchmarks/.peers"


def run_with_petsc() -> None:
    python, ready = ENVIRONMENT / "bin/python", ENVIRONMENT / "ready"
    if not ready.exists():
        if not shutil.which("micromamba"):
            sys.exit("this benchmark needs petsc4py, or micromamba on PATH to install it")
        create = ["micromamba", "create", "-y", "-q", "-p", str(ENVIRONMENT), "-c", "conda-forge"]
        subprocess.run([*create, "python=3.11", "petsc4py", "numpy", "scipy", "pip"], check=True)
        install = [str(python), "-m", "pip", "install", "-q"]
        subprocess.run([*install, "casadi", "matplotlib", "pyamg", "threadpoolctl"], check=True)
        ready.touch()
    os.execv(python, [str(python), *sys.argv])


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=1.0, help="per problem and peer setting")
    parser.add_argument("--only", nargs="+", metavar="PROBLEM")
    parser.add_argument("--plot", type=Path, metavar="FILE")
    options = parser.parse_args()
    os.environ |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    if importlib.util.find_spec("petsc4py") is None:
        run_with_petsc()

    from benchmarks.race import main

    main(options.seconds, options.only, options.plot)
