"""Real models, here and at the released commit, in turn and each in a process of its own.

python benchmarks/released.py [--rounds 2] [--only power dense]
"""

import os
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import checked_out, machine, target

RELEASED = "eca0b64"
WANTED = {"power": 5, "obstacle_3d": 8, "dense": 15, "cournot": 15, "armington": 2}
WANTED |= {"nash alone": 3, "siconos": 4, "kojshin": 1, "nash": 1, "colvdual": 1, "scarfbnum": 1}
WANTED |= {"scenario": 15, "step": 8}
FROM_CORPUS = ("power", "obstacle_3d", "armington", "siconos")


def measure(name: str, code: Path) -> tuple[float, float]:
    """CPU seconds and peak MB."""
    environment = os.environ | {"PYTHONPATH": str(code), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, str(ROOT / "benchmarks/workloads.py"), name]
    seconds, megabytes = map(float, subprocess.check_output(command, env=environment).split())
    return seconds, megabytes


def main(names: list[str], rounds: int) -> None:
    print(machine())
    with checked_out(RELEASED) as old:
        for name in names:
            if name in FROM_CORPUS and not corpus.FOLDER.is_dir():
                print(f"{name} is left out, since ../shared is missing")
                continue
            pairs = [(measure(name, old), measure(name, ROOT)) for _ in range(rounds)]
            before, now = map(min, zip(*pairs, strict=True))
            what = f"{name}, {before[0]:.3g} s / {now[0]:.3g} s"
            target(what, before[0] / now[0], ">=", WANTED[name])
            if name == "power":
                longer = measure("power, ten times the periods", ROOT)
                target("time at ten times the periods", longer[0] / now[0], "<=", 15)
                target("memory at ten times the periods", longer[1] / now[1], "<=", 15)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2, help="of which the best counts")
    parser.add_argument("--only", nargs="+", choices=WANTED, default=list(WANTED))
    options = parser.parse_args()
    main(options.only, options.rounds)
