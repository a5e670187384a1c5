"""Putting the sections on one page."""

import json
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style

from problems.errors import InputError, InputTypeError
from problems.validation import nearest
from runner.analysis.database import Database, Folders, paths, reading
from runner.reporting import style
from runner.reporting.branches import branches
from runner.reporting.convergence import convergence
from runner.reporting.equilibria import equilibria
from runner.reporting.failures import failures
from runner.reporting.overview import overview
from runner.reporting.page import Report
from runner.reporting.profiles import profiles
from runner.reporting.run_tables import run_tables
from runner.reporting.selection import Selection
from runner.reporting.studies import studies
from runner.storage.bucket import folder_at

SECTIONS = {
    "Scenarios": studies,
    "Performance profiles": profiles,
    "Each run": run_tables,
    "Convergence": convergence,
    "Distinct solutions": equilibria,
    "Solutions against parameters": branches,
    "Failures": failures,
}
FILES = "report-files"
WRITTEN = ".written.json"  # lists our own files there, so that a later report removes only those
MEMORY = "500MB"  # for DuckDB, which spills to disk beyond it


def report(
    folders: Folders,
    runs: Iterable[int] = (),
    variables: Iterable[str] = (),
    *,
    methods: Iterable[str] = (),
    problems: Iterable[str] = (),
    cost: Iterable[str] = (),
    labels: Mapping[str, str] | None = None,
) -> Any:
    """Write report.html in the first folder, with its files beside it, and return its path.

    `runs` are run ids to plot too. `variables` are the names to show first; the first two are the
    axes of the maps. `methods` and `problems` select runs, `cost` names the columns that the
    profiles compare, and `labels` gives methods, folders and problems other names.
    """
    named, run_ids, names = paths(folders), _run_ids(runs), _texts(variables)
    shown = {str(name): str(label) for name, label in (labels or {}).items()}
    selection = Selection(_texts(methods), _texts(problems), _texts(cost), shown)
    with Database(named, MEMORY) as database:
        home = named[0]
        near = home if isinstance(home, Path) else None
        with tempfile.TemporaryDirectory(dir=near, prefix=".report-") as draft:
            with reading():
                page = _page(Report(database, Path(draft), names, run_ids, selection))
            if isinstance(home, str):
                files = {
                    f"{FILES}/{path.name}": path.read_bytes() for path in Path(draft).iterdir()
                }
                folder_at(home).publish(files | {"report.html": page.encode(errors="replace")})
                return f"{home}/report.html"
            _replace_files(Path(draft), home / FILES)
            (Path(draft) / "page").write_text(page, "utf-8", errors="replace")
            return (Path(draft) / "page").replace(home / "report.html")


def _texts(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _run_ids(runs: Iterable[int]) -> list[int]:
    try:
        return [int(run) for run in runs]
    except (TypeError, ValueError):
        raise InputTypeError(f"runs must be a list of run ids, not {runs!r}") from None


def _page(content: Report) -> str:
    _check(content)
    with matplotlib.style.context(["default", style.SETTINGS]):
        sections = {"Summary": overview(content)}
        if content.contenders:
            sections |= {title: section(content) for title, section in SECTIONS.items()}
    template = Path(__file__).with_name("template.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title=", ".join(content.database.folders),
        sections={title: elements for title, elements in sections.items() if elements},
        files=FILES,
    )


def _check(content: Report) -> None:
    database = content.database
    for run_id in content.run_ids:
        if not 0 <= run_id < 2**63 or not database.records(
            "SELECT 1 FROM runs WHERE run_id = ?", run_id
        ):
            raise InputError(f"there is no run with the run_id {run_id}")
    if content.variables:
        cases = {
            (v, c["variables"]): k
            for v, m in database.manifests.items()
            for k, c in m["cases"].items()
        }
        known = {
            name for (v, _), key in cases.items() for name in database.variables(v, key)["names"]
        }
        for name in set(content.variables) - known:
            raise InputError(
                f"no variable is named {name!r}; {nearest(name, sorted(known)[:10_000])}"
            )


def _replace_files(draft: Path, folder: Path) -> None:
    folder.mkdir(exist_ok=True)
    names = sorted(path.name for path in draft.iterdir())
    with suppress(FileNotFoundError, ValueError, TypeError):  # with no list, nothing is removed
        for name in json.loads((folder / WRITTEN).read_bytes()):
            (folder / Path(name).name).unlink(missing_ok=True)
    for name in names:
        (draft / name).replace(folder / name)
    (folder / WRITTEN).write_text(json.dumps(names))
