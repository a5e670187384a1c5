"""The sections of a report on results folders, which are read through DuckDB."""

from problems.errors import InputError
from runner.reporting import runs, solutions, summary
from runner.reporting.elements import Element, Links, Sections, check_names
from runner.reporting.page import Page, shortened
from runner.reporting.scenarios import scenario_sections, solver_statistics
from runner.reporting.stored_studies import stored_study, study_cases
from runner.reporting.study import Request, check_request

MAX_STUDIES = 6


def folder_sections(page: Page, request: Request) -> Sections:
    """Return the answers of any studies, and then what there is to say of the solver."""
    _check_runs_and_variables(page)
    cases = study_cases(page)
    studies = [stored_study(page, *own, request) for own in cases[:MAX_STUDIES]]
    if not page.contenders:
        return {"Summary": summary.overview(page)}
    check_request(request, studies, page.names)
    sections = scenario_sections(page, studies, request)
    sections["Left out"] += shortened("studies", MAX_STUDIES, len(cases), "runs")
    if not studies or _compares_runs(page):
        return sections | {
            "Summary": summary.overview(page),
            "Performance profiles": summary.profiles(page),
            "Each run": runs.run_tables(page),
            "Convergence": runs.convergence(page),
            "Distinct solutions": solutions.distinct_solutions(page),
            "Solutions against parameters": solutions.against_parameters(page),
            "Failures": runs.failures(page),
        }

    about = summary.what_was_run(page)
    sections["Scenarios"][:0] = [element for element in about if element.kind == "warning"]
    solver: list[Element] = [element for element in about if element.kind != "warning"]
    solver += [element for study in studies for element in solver_statistics(study)]
    tables = [summary.latex_summary(page), *runs.run_tables(page)]
    solver.append(Links([file for one in tables if isinstance(one, Links) for file in one.files]))
    return sections | {
        "Solutions against parameters": solutions.against_parameters(page),
        "Failures": runs.failures(page),
        "Convergence": runs.convergence(page) if page.run_ids else [],
        "Solver": solver,
    }


def _compares_runs(page: Page) -> bool:
    """Whether there are several methods, or a case without scenarios that has several starts."""
    cases = (case for found in page.database.manifests.values() for case in found["cases"].values())
    return len({method for _, method in page.contenders}) > 1 or any(
        "scenarios" not in case and max(case["planned"].values(), default=0) > 1 for case in cases
    )


def _check_runs_and_variables(page: Page) -> None:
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
        check_names("variable", page.variables, known)
