import subprocess
import sys

import pytest
from helpers import ENVIRONMENT

SCRIPT = """
import functools, numpy as np
from scipy.optimize import root
from runner.config.hashes import of_object

WEIGHTS, KINDS = np.array([1.0, 2.0]), {"a", "b", "c"}

class Step:
    size = 0.25
    @staticmethod
    def sign():
        return -1
    def __call__(self, x):
        return x * self.size * self.sign()

@functools.cache
def helper(depth):
    return helper(depth - 1) if depth else 17

def make(shift):
    def method(problem, x0, tries=3):
        return [root(Step(), x0 * WEIGHTS).x + helper(2) + shift for kind in KINDS]
    return functools.partial(method, tries=4)

print(of_object(make(0.125)))
"""


def hash_of(script, capsys):
    exec(compile(script, "script.py", "exec"), {"__name__": "__main__"})
    return capsys.readouterr().out


def test_the_hash_is_the_same_in_another_process_and_layout(capsys):
    command = [sys.executable, "-c", "# A remark.\n\n" + SCRIPT]
    assert subprocess.check_output(command, env=ENVIRONMENT, text=True) == hash_of(SCRIPT, capsys)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("2.0]", "3.0]"),
        ('"c"', '"d"'),
        ("0.25", "0.5"),
        ("-1\n", "1\n"),
        ("17", "18"),
        ("0.125", "0.5"),
        ("tries=4", "tries=5"),
        ("+ shift", "- shift"),
        ("import root", "import fsolve as root"),
    ],
)
def test_an_edit_to_anything_that_a_function_uses_changes_it(old, new, capsys):
    assert hash_of(SCRIPT.replace(old, new), capsys) != hash_of(SCRIPT, capsys)
