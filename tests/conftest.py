import subprocess
import sys
from contextlib import nullcontext

import pytest
from helpers import ENVIRONMENT, ROOT
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")

REPORTING = ("test_analysis", "test_bucket", "test_docs", "test_laboratory", "test_studies")


def pytest_collection_modifyitems(items):
    """The slowest files first, so that no core is idle at the end."""
    slow = ["test_faults", "test_docs", "test_report", "test_bucket", "test_plugins"]
    items.sort(key=lambda item: (item.path.stem not in slow, "runner" not in item.path.parts))


@pytest.fixture(autouse=True)
def figures(request, monkeypatch):
    """Drawing is most of a report's time, so only tests marked `draws` do it."""
    if "reporting" in request.path.parts or request.path.stem in REPORTING:
        from runner.reporting.page import Picture, Report

        if not request.node.get_closest_marker("draws"):
            monkeypatch.setattr(
                Report, "picture", lambda _, name, __, text: Picture("", text, name)
            )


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
    from runner.config.settings import Cluster
    from runner.execution.cluster import connected

    with connected(Cluster(workers=1)) as connection:
        yield connection


@pytest.fixture
def on_client(client, monkeypatch, tmp_path):
    """Has the commands of this process share one cluster, and work in an empty folder."""
    monkeypatch.setattr("runner.execution.cluster.connected", lambda _: nullcontext(client))
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def on_path(tmp_path_factory, monkeypatch):
    """Puts an `equisweep` that runs this checkout on PATH, for Pyomo to find."""
    script = tmp_path_factory.mktemp("bin") / "equisweep"
    script.write_text(f'#!/bin/sh\nPYTHONPATH="{ROOT}" exec "{sys.executable}" -m runner "$@"\n')
    script.chmod(0o755)
    monkeypatch.setenv("PATH", str(script.parent), prepend=":")
