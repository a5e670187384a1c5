"""What the sections of a report share: its elements, its files, and how things are named in it."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from runner.analysis.database import Database
from runner.output import shown
from runner.reporting.selection import Selection
from runner.storage.manifest import CaseEntry
from solvers.methods import BUILT_IN

Contender = tuple[str, str]  # a variant, and a method with its setting


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = field(default_factory=list)  # headings above, with their spans
    name: str = ""  # its id on the page
    kind: str = "table"  # or "solutions", or "folded" behind its groups' names


@dataclass
class Picture:
    source: str
    caption: str
    file: str
    kind: str = "picture"


@dataclass
class Text:
    text: str
    kind: str = "text"  # or "heading", "warning" or "command"


@dataclass
class Links:
    files: list[str]
    kind: str = "links"


Element = Table | Picture | Text | Links


@dataclass
class Report:
    database: Database
    files: Path  # the folder for figures and tables
    variables: list[str]  # that the user asked to see
    run_ids: list[int]
    selection: Selection
    contenders: list[Contender] = field(init=False)

    def __post_init__(self) -> None:
        self.selection.apply(self.database)
        order = ", ".join(["method", *self.database.axes])
        found = self.database.execute(
            f"""SELECT variant, method FROM (SELECT DISTINCT variant, {order} FROM runs)
            ORDER BY {order.replace("method", "split_part(method, ' ', 1)", 1)}"""
        ).fetchall()
        names = [method.split()[0] for _, method in found]
        ranked = [*(name.split()[0] for name in self.selection.methods), *BUILT_IN, *names]
        variants, methods = list(self.database.folders), [method for _, method in found]
        self.contenders = sorted(
            found,
            key=lambda c: (
                ranked.index(c[1].split()[0]),
                methods.index(c[1]),
                variants.index(c[0]),
            ),
        )

    @property
    def compares(self) -> bool:
        return len(self.database.folders) > 1

    def contender_name(self, contender: Contender) -> str:
        (variant, method), labels = contender, self.selection.labels
        first, *setting = method.split()
        name = labels.get(method, " ".join([labels.get(first, first), *setting]))
        return f"{name} ({labels.get(variant, variant)})" if self.compares else name

    def case(self, variant: str, key: str) -> CaseEntry:
        return self.database.manifests[variant]["cases"][key]

    def case_name(self, variant: str, key: str, with_variant: bool = True) -> str:
        case = self.case(variant, key)
        words = [
            self.selection.labels.get(case["problem"], case["problem"]),
            *(f"{name}={shown(case['params'][name])}" for name in case["set"]),
        ]
        return " ".join(words) + f" ({variant})" * (with_variant and self.compares)

    def run_name(self, run: dict[str, Any], with_variant: bool = True) -> str:
        """Its case, and its scenario if it has one."""
        name = self.case_name(run["variant"], run["case_id"], with_variant)
        return name if run["scenario"] is None else f"{name}, scenario {run['scenario']}"

    def picture(self, name: str, figure: Figure, caption: str) -> Picture:
        """Save the figure as a PDF file, and return it for the page as SVG."""
        drawing = io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about glyphs that the font lacks
            figure.savefig(self.files / f"{name}.pdf", metadata={"CreationDate": None})
            figure.set_layout_engine("none")  # it is laid out now
            figure.savefig(drawing, format="svg", metadata={"Date": None})
        source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
        return Picture(source, caption, f"{name}.pdf")


def shortened(what: str, listed: int, total: int, view: str) -> list[Element]:
    if listed >= total:
        return []
    return [
        Text(f"Showing {listed:,} of {total:,} {what}. The view {view} of equisweep query has all.")
    ]
