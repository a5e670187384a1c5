"""`report`: run every section, fill the template, and put the files in place.

Everything is first written to a draft folder, so a report that fails leaves the last one whole.
"""

import json
import tempfile
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.style

from problems.errors import InputError, InputTypeError, nearest
from runner.analysis.database import Database, Folders, folder_list, reading_results
from runner.reporting import style
from runner.reporting.page import Page, Selection
from runner.reporting.runs import convergence, failures, run_tables
from runner.reporting.solutions import against_parameters, distinct_solutions
from runner.reporting.studies import studies
from runner.reporting.summary import overview, profiles
from runner.storage.bucket import folder_at

# After the summary, in order. A section with no elements is left out.
SECTIONS = {
    "Scenarios": studies,
    "Performance profiles": profiles,
    "Each run": run_tables,
    "Convergence": convergence,
    "Distinct solutions": distinct_solutions,
    "Solutions against parameters": against_parameters,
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
    named = folder_list(folders)
    run_ids = _run_ids(runs)
    names = _texts(variables)
    shown = {str(name): str(label) for name, label in (labels or {}).items()}
    selection = Selection(_texts(methods), _texts(problems), _texts(cost), shown)
    with Database(named, MEMORY) as database:
        home = named[0]
        near = home if isinstance(home, Path) else None
        with tempfile.TemporaryDirectory(dir=near, prefix=".report-") as draft:
            with reading_results():
                html = _render(Page(database, Path(draft), names, run_ids, selection))
            if isinstance(home, str):
                files = {
                    f"{FILES}/{path.name}": path.read_bytes() for path in Path(draft).iterdir()
                }
                folder_at(home).publish(files | {"report.html": html.encode(errors="replace")})
                return f"{home}/report.html"
            _replace_files(Path(draft), home / FILES)
            (Path(draft) / "page").write_text(html, "utf-8", errors="replace")
            return (Path(draft) / "page").replace(home / "report.html")


def _texts(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _run_ids(runs: Iterable[int]) -> list[int]:
    try:
        return [int(run) for run in runs]
    except (TypeError, ValueError):
        raise InputTypeError(f"runs must be a list of run ids, not {runs!r}") from None


def _render(page: Page) -> str:
    _check_requests(page)
    with matplotlib.style.context(["default", style.SETTINGS]):
        sections = {"Summary": overview(page)}
        if page.contenders:
            sections |= {title: section(page) for title, section in SECTIONS.items()}
    template = Path(__file__).with_name("template.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    return environment.from_string(template).render(
        title=", ".join(page.database.folders),
        sections={title: elements for title, elements in sections.items() if elements},
        files=FILES,
    )


def _check_requests(page: Page) -> None:
    """Refuse run ids and variable names that the results do not have."""
    database = page.database
    for run_id in page.run_ids:
        if not 0 <= run_id < 2**63 or not database.records(
            "SELECT 1 FROM runs WHERE run_id = ?", run_id
        ):
            raise InputError(
                f"there is no run with the run_id {run_id}; equisweep query lists them"
            )
    if page.variables:
        known = set()
        for variant, manifest in database.manifests.items():
            # Cases share their files of variables, so one case for each file is enough.
            cases = {case["variables"]: key for key, case in manifest["cases"].items()}
            for key in cases.values():
                known.update(database.variables(variant, key)["names"])
        for name in set(page.variables) - known:
            raise InputError(
                f"no variable is named {name!r}; {nearest(name, sorted(known)[:10_000])}"
            )


def _replace_files(draft: Path, folder: Path) -> None:
    """Move the draft's files into `folder`, and remove only those of our last report."""
    folder.mkdir(exist_ok=True)
    names = sorted(path.name for path in draft.iterdir())
    with suppress(FileNotFoundError, ValueError, TypeError):  # with no list, nothing is removed
        for name in json.loads((folder / WRITTEN).read_bytes()):
            (folder / Path(name).name).unlink(missing_ok=True)
    for name in names:
        (draft / name).replace(folder / name)
    (folder / WRITTEN).write_text(json.dumps(names))
