"""Real models, here and at the last release, in turn and each in a process of its own.

python benchmarks/released.py [--rounds 5] [--only power dense]
"""

import os
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

sys.path[0] = str(ROOT := Path(__file__).resolve().parents[1])

from benchmarks import corpus
from benchmarks.common import RELEASES, checked_out, machine, target

# How many times as fast each workload should be. Any other may be slower by a tenth at most.
WANTED = {"nash alone": 3, "siconos": 2.5, "nonlinear": 2.5, "nonlinear step": 4, "follow": 4}
WANTED |= dict.fromkeys(["scarfbnum", "pies", "hansmcp", "games_like"], 1.7)
WANTED |= dict.fromkeys(["kojshin", "nash"], 1.5)
OTHERS = ("power", "obstacle_3d", "dense", "cournot", "armington", "colvdual", "scenario")
WANTED |= dict.fromkeys([*OTHERS, "linear step"], round(1 / 1.1, 2))
FROM_CORPUS = ("power", "obstacle_3d", "armington", "siconos", "nonlinear")


def measure(name: str, code: Path) -> tuple[float, float]:
    """CPU seconds and peak MB."""
    environment = os.environ | {"PYTHONPATH": str(code), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, str(ROOT / "benchmarks/workloads.py"), name]
    seconds, megabytes = map(float, subprocess.check_output(command, env=environment).split())
    return seconds, megabytes


def main(names: list[str], rounds: int) -> None:
    print(machine())
    with checked_out(RELEASES[-1]) as old:
        shutil.rmtree(old / "benchmarks")  # so that both sides run the workloads of this checkout
        for name in names:
            if name in FROM_CORPUS and not corpus.FOLDER.is_dir():
                print(f"{name} is left out, since ../shared is missing")
                continue
            pairs = [(measure(name, old), measure(name, ROOT)) for _ in range(rounds)]
            before, now = map(min, zip(*pairs, strict=True))
            what = f"{name}, {before[0]:.3g} s / {now[0]:.3g} s, {before[1]:.0f} / {now[1]:.0f} MB"
            target(what, before[0] / now[0], ">=", WANTED[name])
            if name == "power":
                longer = measure("power, ten times the periods", ROOT)
                target("time at ten times the periods", longer[0] / now[0], "<=", 15)
                target("memory at ten times the periods", longer[1] / now[1], "<=", 15)


if __name__ == "__main__":
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, help="of which the best counts")
    parser.add_argument("--only", nargs="+", choices=WANTED, default=list(WANTED))
    options = parser.parse_args()
    main(options.only, options.rounds)
