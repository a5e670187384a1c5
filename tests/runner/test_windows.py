"""What we do differently on Windows, with its behaviour mocked. None of this has run there."""

import errno
import os
import sys
from types import SimpleNamespace

import pytest

from runner import cli, output
from runner.errors import SweepError
from runner.shipping import child
from runner.storage import retries
from runner.storage.folder import Folder

WINDOWS = SimpleNamespace(platform="win32")


@pytest.mark.parametrize(
    ("word", "quoted"),
    [
        (r"out=C:\results\a", r"out=C:\results\a"),
        ("method=[a,b]", '"method=[a,b]"'),
        ("out=R&D", '"out=R&D"'),
        ("out=my results\\", r'"out=my results\\"'),
        ('params.v="1"', '"params.v=""1"""'),
        ("params.v='1'", "\"params.v='1'\""),
    ],
)
def test_a_command_is_quoted_for_cmd(monkeypatch, word, quoted):
    monkeypatch.setattr(output, "sys", WINDOWS)
    assert output.command_line(["equisweep", word]) == f"equisweep {quoted}"


def test_a_file_that_a_reader_has_open_is_waited_for(monkeypatch, tmp_path):
    refusals, replace = [], os.replace

    def replace_unless_open(*paths):
        if refusals:
            raise refusals.pop()
        replace(*paths)

    monkeypatch.setattr(retries, "sys", WINDOWS)
    monkeypatch.setattr(retries, "PAUSES", (0, 0))
    monkeypatch.setattr(os, "replace", replace_unless_open)
    folder = Folder(tmp_path)
    with folder.locked():
        refusals += [PermissionError(errno.EACCES, "in use")] * 2
        folder.publish({"a": b"1"})
        refusals += [PermissionError(errno.EACCES, "in use")] * 3
        with pytest.raises(SweepError, match="cannot write"):
            folder.publish({"a": b"2"})
    assert folder.read("a") == b"1"


def test_an_invalid_argument_is_a_closed_pipe_only_if_the_output_is_a_pipe(monkeypatch, tmp_path):
    error = OSError(errno.EINVAL, "Invalid argument")
    reading, writing = os.pipe()
    os.close(reading)
    with open(writing, "w") as pipe, open(tmp_path / "file", "w") as file:
        for stdout in (pipe, file):
            monkeypatch.setattr(cli, "sys", SimpleNamespace(platform="win32", stdout=stdout))
            assert cli._is_closed_pipe(error) == (stdout is pipe)
    monkeypatch.setattr(cli, "sys", sys)
    assert not cli._is_closed_pipe(error)


def test_a_sandbox_sees_that_its_parent_has_gone_though_getppid_stays(monkeypatch):
    gone = 2**22 + 1  # above any process id
    monkeypatch.setattr(child, "sys", WINDOWS)
    monkeypatch.setattr(os, "getppid", lambda: gone)
    assert child._has_ended(gone)
    assert not child._has_ended(os.getpid())
