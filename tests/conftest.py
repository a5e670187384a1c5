import subprocess
import sys

import forking
import pytest
from helpers import ENVIRONMENT, ROOT
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")
forking.install()

REPORTING = (
    "test_analysis",
    "test_bucket",
    "test_docs",
    "test_laboratory",
    "test_plugins",
    "test_reference",
    "test_studies",
)
SLOWEST = (
    "test_faults",
    "test_docs",
    "test_follow",
    "test_bucket",
    "test_report",
    "test_cases",
    "test_sweep",
    "test_paper",
    "test_plugins",
    "test_auto",
    "test_players",
    "test_corpus",
    "test_tracing",
    "test_find_all",
    "test_sparse",
    "test_studies",
    "test_nl",
    "test_pickles",
)


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no core is idle at the end."""
    rank = {name: i for i, name in enumerate(SLOWEST)}
    items.sort(
        key=lambda item: (rank.get(item.path.stem, len(rank)), "runner" not in item.path.parts)
    )


@pytest.fixture(autouse=True)
def figures(request, monkeypatch):
    """Drawing is most of a report's time, so only tests marked `draws` do it.

    The mark may name the figures to draw, by the beginnings of their files' names.
    """
    if "reporting" in request.path.parts or request.path.stem in REPORTING:
        from runner.reporting.elements import Draft, Picture

        mark, draw = request.node.get_closest_marker("draws"), Draft.picture
        wanted = (mark.args or ("",)) if mark else ()

        def picture(draft, name, figure, caption):
            if name.startswith(wanted):
                return draw(draft, name, figure, caption)
            return Picture("", caption, name)

        monkeypatch.setattr(Draft, "picture", picture)


@pytest.fixture(scope="session")
def shared():
    """The folder of outside reference material, which is not part of the repository."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the reference folder ../shared is missing")
    return folder


@pytest.fixture
def equisweep(tmp_path):
    """Runs the command line in a process of its own, in an empty folder."""

    def run(*arguments, code=0, **keywords):
        keywords.setdefault("cwd", tmp_path)
        keywords.setdefault("env", ENVIRONMENT)
        command = [sys.executable, "-m", "runner", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, timeout=240, **keywords)
        assert "Traceback" not in done.stderr, done.stderr
        assert done.returncode == code, done.stdout + done.stderr
        return done

    return run


@pytest.fixture(scope="session")
def client():
    import dask

    from runner.config.settings import Cluster
    from runner.execution.cluster import connected

    may_fork = dask.config.set({"distributed.worker.daemon": False})
    with may_fork, connected(Cluster(workers=1)) as connection:
        connection.run(forking.install)
        yield connection


@pytest.fixture
def in_empty_folder(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def on_path(tmp_path_factory, monkeypatch):
    """Puts an `equisweep` that runs this checkout on PATH, for Pyomo to find."""
    script = tmp_path_factory.mktemp("bin") / "equisweep"
    script.write_text(f'#!/bin/sh\nPYTHONPATH="{ROOT}" exec "{sys.executable}" -m runner "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), prepend=":")
