"""The numbers of studies as files: a workbook of all, and a CSV file of each."""

import math
import re
from collections.abc import Iterator, Sequence
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from openpyxl import Workbook
from openpyxl.cell import WriteOnlyCell
from openpyxl.styles import Font

from runner.output import save
from runner.reporting.study import Request, Study
from solvers.answers import Answer

WORKBOOK = "scenarios.xlsx"
MAX_CELLS = 200_000  # of one study in the workbook, which takes a few seconds to write
MAX_SCENARIOS = 5000  # of one study in the workbook; the CSV file is for more
MAX_COLUMNS = 16_384  # Excel's limit
MAX_TITLE = 31  # Excel's limit on the name of a sheet
MAX_CSV_ROWS = 100_000
_NOT_IN_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def save_csv(study: Study, request: Request, path: Path) -> None:
    """Write a line for each scenario, under the model's own names."""
    variables = [answer for answer in study.chosen(request) if _is_variable(answer, study)]
    answers = [*variables, *study.outputs.values()]
    entries = [name for answer in answers for name in answer.entry_names()]
    rows = _rows(study, study.scenarios[:MAX_CSV_ROWS], answers, True)
    save(path, ["scenario", "status", *study.parameters, *entries], rows)


def _is_variable(answer: Answer, study: Study) -> bool:
    return answer.name in study.blocks or answer.name in study.variables


def workbook_rows(study: Study) -> int:
    """Return how many of the study's scenarios the workbook holds."""
    width = sum(min(len(answer.labels), MAX_COLUMNS) for answer in study.answers().values())
    return min(len(study), MAX_SCENARIOS, max(30, MAX_CELLS // (2 + len(study.parameters) + width)))


def save_workbook(studies: list[Study], request: Request, path: Path) -> None:
    """Write each study's numbers in one sheet, and each of its arrays in a sheet of its own."""
    book = Workbook(write_only=True)
    for k, study in enumerate(studies, 1):
        prefix = f"{k} " * (len(studies) > 1)
        names = [request.label(name) for name in study.scenarios[: workbook_rows(study)]]
        numbers = [answer for answer in study.answers().values() if not answer.axes]
        titles = [*study.parameters, *(answer.name for answer in numbers)]
        header = [study.noun, "status", *map(request.label, titles)]
        rows = [*_rows(study, names, numbers, True)]
        if base := _base(numbers):
            defaults = [study.defaults.get(title) for title in study.parameters]
            rows.insert(0, ["base case", "solved", *defaults, *base])
        _add_sheet(book, f"{prefix}Scenarios", header, rows)
        for answer in study.answers().values():
            if answer.axes:
                rows = [*_rows(study, names, [answer], False)]
                if base := _base([answer]):
                    rows.insert(0, ["base case", *base])
                header = [study.noun, *answer.entry_names()]
                _add_sheet(book, prefix + answer.name, header, rows)
    if request.labels:
        _add_sheet(book, "Labels", ["name", "label"], list(request.labels.items()))
    book.save(path)


def _base(answers: list[Answer]) -> list[float]:
    if all(answer.base is None for answer in answers):
        return []
    bases = [[math.nan] * len(a.labels) if a.base is None else a.base.tolist() for a in answers]
    return [value for base in bases for value in base]


def _rows(
    study: Study, names: Sequence[str], answers: list[Answer], with_inputs: bool
) -> Iterator[list[Any]]:
    """Yield a row for each of the first scenarios, which have these names. NaN becomes None."""
    inputs = [study.runs["status"], *study.parameters.values()] if with_inputs else []
    columns = [column[: len(names)].tolist() for column in inputs]
    values = np.hstack([np.empty((len(names), 0)), *(a.values[: len(names)] for a in answers)])
    for name, numbers, *given in zip(names, values, *columns, strict=True):
        yield [name, *(None if value != value else value for value in given + numbers.tolist())]


def _add_sheet(book: Workbook, name: str, header: list[str], rows: Sequence[Sequence[Any]]) -> None:
    stem = re.sub(r"[\[\]:*?/\\'\s]", " ", _NOT_IN_XML.sub(" ", name)).strip() or "output"
    taken = {"history", *(title.lower() for title in book.sheetnames)}  # Excel reserves the first
    endings = ("" if k == 1 else f" {k}" for k in count(1))
    titles = (stem[: MAX_TITLE - len(ending)] + ending for ending in endings)
    sheet = book.create_sheet(next(title for title in titles if title.lower() not in taken))
    sheet.freeze_panes = "B2"
    sheet.sheet_format.defaultColWidth = 16
    sheet.column_dimensions["A"].width = 32
    heads = [_cell(sheet, title) for title in header[:MAX_COLUMNS]]
    for head in heads:
        head.font = Font(bold=True)
    sheet.append(heads)
    for row in rows:
        sheet.append([_cell(sheet, value) for value in row[:MAX_COLUMNS]])


def _cell(sheet: Any, value: Any) -> Any:
    """Return a value for a sheet. Text stays text, though it looks like a formula or an error."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if value is None or isinstance(value, int | float):
        return value
    text = _NOT_IN_XML.sub(lambda found: repr(found[0])[1:-1], str(value))
    cell = WriteOnlyCell(sheet, text)
    cell.data_type = "s"
    if text.lstrip().startswith(("=", "+", "-", "@")):
        cell.quotePrefix = True  # so that it also stays text when the cell is edited
    return cell
