"""What the sections of a report share: its elements, its files, and how things are named in it."""

import base64
import io
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from runner.analysis.database import Database
from runner.export import shown
from runner.storage.manifest import CaseEntry
from solvers.methods import BUILT_IN

Contender = tuple[str, str]  # a variant and a method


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
    contenders: list[Contender] = field(init=False)

    def __post_init__(self) -> None:
        found = self.database.execute("SELECT DISTINCT variant, method FROM runs").fetchall()
        variants, methods = list(self.database.folders), [*BUILT_IN, *sorted(m for _, m in found)]
        self.contenders = sorted(found, key=lambda s: (methods.index(s[1]), variants.index(s[0])))

    @property
    def compares(self) -> bool:
        return len(self.database.folders) > 1

    def contender_name(self, contender: Contender) -> str:
        return f"{contender[1]} ({contender[0]})" if self.compares else contender[1]

    def case(self, variant: str, key: str) -> CaseEntry:
        return self.database.manifests[variant]["cases"][key]

    def case_name(self, variant: str, key: str, with_variant: bool = True) -> str:
        case = self.case(variant, key)
        words = [
            case["problem"],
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
