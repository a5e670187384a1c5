"""`report`: make the sections, fill the template, and put the files in place.

Everything is first written to a draft folder, so a report that fails leaves the last one whole.
DuckDB and Arrow are imported only for results folders.
"""

import json
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib.style

from problems.errors import InputError, InputTypeError
from runner.locations import Location, as_location
from runner.reporting import style
from runner.reporting.collector import rare_collections
from runner.reporting.elements import Draft, Sections, check_names
from runner.reporting.scenarios import scenario_sections, solver_statistics
from runner.reporting.study import Request, check_request, study_of
from runner.storage.retries import remove_file, replace_file
from solvers.results import Result, Results

if TYPE_CHECKING:
    from runner.analysis.database import Folders

PAGE = "report.html"
FILES = "report-files"
WRITTEN = ".written.json"  # lists our own files there, so that a later report removes only those
DEFAULT_OUT = "report"  # for results in memory
MEMORY = "500MB"  # for DuckDB, which spills to disk beyond it


@rare_collections()
def report(
    folders: "Folders | Results",
    runs: Iterable[int] = (),
    variables: Iterable[str] = (),
    *,
    methods: Iterable[str] = (),
    problems: Iterable[str] = (),
    cost: Iterable[str] = (),
    labels: Mapping[str, str] | None = None,
    out: str | PathLike[str] | None = None,
    title: str | None = None,
    outputs: Iterable[str] = (),
) -> Any:
    """Write report.html, a single page that opens offline, and return its path.

    >>> def firm(tax=0.0):
    ...     return eq.Problem(lambda q: 2 * q + tax - 10, [1.0], lower=0, names=["q"])
    >>> results = eq.solve_many(firm, scenarios=[{"tax": 2}, {"tax": 4}])
    >>> eq.report(results, out="study", title="A tax", labels={"q": "Output"}).name
    'report.html'

    - `folders` is one or more results folders of `sweep`, or the `Results` of `solve_many`.
    - `out` is the folder for the page, and for its figures and tables in report-files/. By default
      it is the first of the folders, or "report" for `Results`.
    - `title` is the page's heading.
    - `outputs` are the outputs, blocks or entries to show. `labels` gives other names to those, and
      to parameters, scenarios, methods, folders and problems.
    - `variables` are the names to show first. The first two are the axes of the maps of starts.

    The rest is for folders. `runs` are the ids of runs whose convergence to plot too, and `methods`
    and `problems` select runs. `cost` names the columns that the performance profiles compare:
    k_total, f_evals, jac_evals, seconds or cpu_seconds.
    """
    if isinstance(folders, Result):
        raise InputTypeError("a report takes the Results of solve_many, not one Result")
    if not isinstance(labels, Mapping | None):
        raise InputTypeError(f"labels must be a dictionary of names and texts, not {labels!r}")
    if not isinstance(out, str | PathLike | None):
        raise InputTypeError(f"out is the path of a folder, not {type(out).__name__}")
    shown = {str(name): str(label) for name, label in (labels or {}).items()}
    request = Request(_texts(outputs), _texts(variables), shown)
    run_ids, selected = _run_ids(runs), (_texts(methods), _texts(problems), _texts(cost))
    if isinstance(folders, Results):
        if run_ids or any(selected):
            raise InputError("runs, methods, problems and cost are for results folders only")
        return _report_on_results(folders, request, as_location(out or DEFAULT_OUT), title)

    from runner.analysis.database import Database, folder_list, reading_results
    from runner.reporting.folders import folder_sections
    from runner.reporting.page import Page, Selection

    named = folder_list(folders)
    home = as_location(out) if out else named[0]
    with Database(named, MEMORY) as database, _drafting(home) as files:
        selection = Selection(*selected, shown)
        with reading_results():
            page = Page(files, database, request.variables, run_ids, selection)
        with closing(page), reading_results():
            sections = folder_sections(page, request)
        if not title and sections.get("Scenarios"):
            title = _title_of_studies(page.problem_names())
        title = title or f"equisweep report: {', '.join(database.folders)}"
        return _publish(sections, title, files, home)


def _report_on_results(results: Results, request: Request, home: Location, title: Any) -> Location:
    study = study_of(results, request)
    check_names("variable", request.variables, study.answer_names())
    check_request(request, [study], {results.problem.name})
    with _drafting(home) as files:
        with closing(Draft(files)) as draft:
            sections = scenario_sections(draft, [study], request)
        sections["Solver"] = solver_statistics(study)
        if study.noun == "start":
            renamed = {"Scenarios": "Starts", "Failed scenarios": "Failed starts"}
            sections = {renamed.get(heading, heading): own for heading, own in sections.items()}
            title = title or f"Solutions of {study.name}"
        return _publish(sections, title or _title_of_studies([study.name]), files, home)


def _title_of_studies(models: list[str]) -> str:
    return f"Scenarios of {', '.join(models)}"


@contextmanager
def _drafting(home: Location) -> Iterator[Path]:
    """Yield an empty folder on the same disk as `home`, while Matplotlib has our style."""
    near = None
    if isinstance(home, Path):
        near = next(path for path in [home, *home.absolute().parents] if path.exists())
        if not near.is_dir():
            raise InputError(f"{near} is a file, not a folder")
    with (
        tempfile.TemporaryDirectory(dir=near, prefix=".report-") as draft,
        matplotlib.style.context(["default", style.REPORT_SETTINGS]),
    ):
        yield Path(draft)


def _publish(sections: Sections, title: str, draft: Path, home: Location) -> Location:
    """Put the page and the draft's files in `home`, and return the page's path."""
    template = Path(__file__).with_name("template.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    filled = {heading: elements for heading, elements in sections.items() if elements}
    html = environment.from_string(template).render(title=title, sections=filled, files=FILES)
    if isinstance(home, str):
        from runner.storage.bucket import folder_at

        files = {f"{FILES}/{path.name}": path.read_bytes() for path in draft.iterdir()}
        folder_at(home).publish(files | {PAGE: html.encode(errors="replace")})
        return f"{home}/{PAGE}"
    _replace_files(draft, home / FILES)
    (draft / PAGE).write_text(html, "utf-8", errors="replace")
    replace_file(draft / PAGE, home / PAGE)
    return home / PAGE


def _texts(given: Iterable[str]) -> list[str]:
    return [given] if isinstance(given, str) else list(map(str, given))


def _run_ids(runs: Iterable[int]) -> list[int]:
    try:
        return [int(run) for run in runs]
    except (TypeError, ValueError):
        raise InputTypeError(f"runs must be a list of run ids, not {runs!r}") from None


def _replace_files(draft: Path, folder: Path) -> None:
    """Move the draft's files into `folder`, and remove only those of our last report."""
    folder.mkdir(parents=True, exist_ok=True)
    names = sorted(path.name for path in draft.iterdir())
    with suppress(FileNotFoundError, ValueError, TypeError):  # with no list, nothing is removed
        for name in json.loads((folder / WRITTEN).read_bytes()):
            remove_file(folder / Path(name).name)
    for name in names:
        replace_file(draft / name, folder / name)
    (folder / WRITTEN).write_text(json.dumps(names))
