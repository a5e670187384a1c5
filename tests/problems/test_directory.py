import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT

from problems import load
from problems.errors import InputError
from solvers import find_all, solve


def write_model(folder, shift):
    folder.mkdir(exist_ok=True)
    (folder / "helpers.py").write_text(f"SHIFT = {shift}\n")
    (folder / "late.py").write_text("ONE = 1\n")
    (folder / "data.csv").write_text("10\n")
    (folder / "model.py").write_text(
        "import numpy as np\nfrom helpers import SHIFT\nfrom problems import Problem\n"
        "def problem(tax=0.0):\n"
        "    def F(x):\n"
        "        import late\n"
        "        return x * late.ONE - np.loadtxt('data.csv') - SHIFT - tax\n"
        "    return Problem(F, [0.0])\n"
    )
    return folder / "model.py"


def test_each_model_file_gets_its_own_siblings_and_data_as_they_are_now(tmp_path):
    ours = sys.modules["helpers"]
    first, second = (
        load(write_model(tmp_path / "a", 1), tax=0.5),
        load(write_model(tmp_path / "b", 2)),
    )
    edited = load(write_model(tmp_path / "a", 3))
    np.testing.assert_allclose([solve(p).x[0] for p in (first, second, edited)], [11.5, 12, 13])
    assert sys.modules["helpers"] is ours and "late" not in sys.modules


@pytest.mark.parametrize(
    ("source", "words"),
    [
        ("import numpy as np\nnp.zeros(-1)\n", r"m.py, line 2: np.zeros\(-1\)"),
        ("x = (1,\ny = \n", "SyntaxError.*m.py, line"),
        ("def problem():\n    return 1 / 0\n", "ZeroDivisionError.*line 2"),
        ("import sys\nsys.exit(3)\n", "SystemExit"),
        ("model = 1\n", "must define `problem`"),
        ("def problem():\n    pass\n", "must return a Problem"),
        ("def problem(tax):\n    pass\n", "needs a value for its parameter 'tax'"),
    ],
)
def test_an_error_in_a_model_file_shows_the_users_line(tmp_path, source, words):
    (tmp_path / "m.py").write_text(source)
    with pytest.raises(InputError, match=words):
        load(tmp_path / "m.py")


def test_the_example_game_has_three_equilibria():
    found = find_all(load(ROOT / "examples/stag_hunt.py", stag=5))
    np.testing.assert_allclose(np.sort(found.x, axis=0), [[0, 0], [0.4, 0.4], [1, 1]])


THREADED = """
import numpy as np, pandas as pd, pyarrow.parquet as pq
import data
from problems import Problem
def read():
    import data
    table = pq.read_table('a.parquet')['a'][0].as_py() + pd.read_csv('a.csv')['a'][0]
    return data.A + table + np.loadtxt('a.csv', skiprows=1)
LOADED = read()
def problem():
    built = read()
    def F(x):
        return x - LOADED - built - read()
    return Problem(F, [0.0])
"""


def test_threads_load_and_solve_files_and_leave_the_process_as_it_was(tmp_path, monkeypatch):
    for k in range(3):
        (folder := tmp_path / str(k)).mkdir()
        (folder / "data.py").write_text(f"A = {k}")
        (folder / "m.py").write_text(THREADED)
        pd.DataFrame({"a": [k]}).to_parquet(folder / "a.parquet")
        pd.DataFrame({"a": [k]}).to_csv(folder / "a.csv", index=False)
    monkeypatch.chdir(tmp_path)
    path = list(sys.path)

    def level(k):
        return solve(load(f"{k}/m.py")).x[0]

    with ThreadPoolExecutor(3) as pool:
        levels = [level(1), *pool.map(level, [0, 1, 2] * 2), level(2)]
    np.testing.assert_allclose(levels, 12 * np.array([1, 0, 1, 2, 0, 1, 2, 2]), atol=1e-6)
    assert os.getcwd() == str(tmp_path) and sys.path == path
    assert not [name for name in sys.modules if name == "data" or name.startswith("_model_")]


def test_the_users_chdir_still_reaches_older_threads_after_a_solve(tmp_path, monkeypatch):
    with ThreadPoolExecutor(1) as older:
        older.submit(os.getcwd).result()
        assert solve(write_model(tmp_path / "a", 1)).solved
        monkeypatch.chdir(tmp_path)
        assert older.submit(os.getcwd).result() == str(tmp_path)


WATCHING = """
import os, sys
import data
from problems import Problem
def problem(report):
    def look():
        report((os.getcwd(), os.getcwd() in sys.path, "data" in sys.modules))
    def F(x):
        look()
        return x - data.A
    look()
    return Problem(F, [0.0])
"""


def test_siblings_are_importable_while_building_but_not_while_solving(tmp_path):
    (tmp_path / "data.py").write_text("A = 2")
    (tmp_path / "m.py").write_text(WATCHING)
    seen = []
    problem = load(tmp_path / "m.py", report=seen.append)
    assert set(seen) == {(str(tmp_path), True, True)}
    seen.clear()
    assert solve(problem).x == pytest.approx([2])
    assert set(seen) == {(str(tmp_path), False, False)}
