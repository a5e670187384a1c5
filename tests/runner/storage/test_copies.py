"""Folders as they come back from a copy, a sync, or a merge that was cut short."""

import shutil

import pytest
from helpers import rows
from hypothesis import given
from hypothesis import strategies as st

import equisweep as eq
from runner.storage import writer
from runner.storage.keys import Range, Series
from runner.storage.parts import Part, disjoint

JOB = {"problem": "kojshin", "method": "paper", "starts": 30, "quiet": True}


@pytest.fixture(scope="module")
def original(client, tmp_path_factory):
    """A sweep of many parts."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(writer, "COMMIT_BYTES", 0)
        patch.setattr(writer, "FEW_PARTS", 1000)
        return eq.sweep(**JOB, out=tmp_path_factory.mktemp("original"), client=client)


@pytest.fixture
def folder(original, tmp_path):
    return shutil.copytree(original, tmp_path / "copy")


def counts(folder):
    return eq.query(folder, "SELECT count(*), (SELECT count(*) FROM history) AS h FROM runs")


def assert_mended(folder, original, client):
    eq.sweep(**JOB, out=folder, client=client)
    assert all(rows(folder, name).equals(rows(original, name)) for name in ("runs", "history"))
    assert len(list(folder.glob("runs/*"))) == 2 < len(list(original.glob("runs/*"))) / 4


def test_stray_files_add_no_rows(folder, original, client):
    for dataset in ("runs", "history"):
        part = min(folder.glob(f"{dataset}/part-*"))
        shutil.copy(part, part.with_stem(part.stem + " (1)"))
        shutil.copy(part, part.with_stem(part.stem + "-2"))
        part.with_name("._" + part.name).write_bytes(b"resource fork")
    assert counts(folder) == counts(original)
    assert_mended(folder, original, client)
    assert len(list(folder.glob("set-aside/*/*/*"))) == 4


@pytest.mark.parametrize("dataset", ["runs", "history"])
def test_a_truncated_file_is_named_and_redone(folder, original, client, dataset, capsys):
    part = min(folder.glob(f"{dataset}/part-*"))
    part.write_bytes(part.read_bytes()[:-100])
    with pytest.raises(ValueError, match=f"{part.name} is damaged; resume"):
        counts(folder)
    assert_mended(folder, original, client)
    assert f"{part.name} is damaged" in capsys.readouterr().err


@pytest.mark.parametrize("steps", [1, 2, 3, 6])
def test_a_merge_may_stop_anywhere(folder, original, client, monkeypatch, steps):
    from runner.storage.folder import Folder

    left, rename, delete = iter(range(steps)), Folder.rename, Folder.delete

    def step(function, *arguments):
        if next(left, None) is None:
            raise KeyboardInterrupt
        function(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Folder, "rename", lambda s, f: [step(rename, s, {k: f[k]}) for k in f])
        patch.setattr(Folder, "delete", lambda *arguments: step(delete, *arguments))
        eq.sweep(**JOB, out=folder, client=client)
    assert counts(folder) == counts(original)
    assert_mended(folder, original, client)


@given(st.lists(st.sets(st.integers(0, 12), min_size=1), max_size=6))
def test_the_parts_that_count_share_no_run(sets):
    def runs(part):
        return {i for _, first, stop in part.ranges for i in range(first, stop)}

    parts = [Part.of(Range(Series("c", "m"), i, i + 1) for i in some) for some in sets]
    kept, covered, overlapping = disjoint(parts)
    held = set().union(*map(runs, kept))
    assert len(held) == sum(part.runs for part in kept)
    assert all(runs(part) <= held for part in covered)
    assert all(runs(part) & held for part in overlapping)
