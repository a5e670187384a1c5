"""What a page is made of, and the draft that holds its files until the report is whole."""

import base64
import io
import warnings
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path

from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.figure import Figure

from problems.errors import InputError, nearest

MAX_SUGGESTIONS = 10_000  # names among which the nearest to a misspelt one is sought


@dataclass
class Table:
    header: list[str]
    rows: list[list[str]]
    groups: list[tuple[str, int]] = field(default_factory=list)  # headings above, with their spans
    name: str = ""  # its id on the page
    # Or "solutions"; "folded" behind its groups' names; or "answers", whose text wraps to fit.
    kind: str = "table"
    notes: list[list[str]] = field(default_factory=list)  # in small print under each cell


@dataclass
class Picture:
    source: str
    caption: str
    file: str
    kind: str = "picture"


@dataclass
class Gallery:
    """Small pictures, side by side where the page is wide enough."""

    pictures: list[Picture]
    kind: str = "gallery"


@dataclass
class Text:
    text: str
    kind: str = "text"  # or "heading", "note", "warning" or "command"


@dataclass
class Links:
    files: list[str]
    kind: str = "links"


Element = Table | Picture | Gallery | Text | Links
Sections = dict[str, list[Element]]


@dataclass
class Draft:
    """The folder for a report's figures and tables. Its PDF files are whole once it is closed."""

    files: Path
    _documents: dict[str, PdfPages] = field(default_factory=dict, init=False)

    def picture(self, name: str, figure: Figure, caption: str) -> Picture:
        """Add the figure as a page of NAME.pdf, and return it for the report as SVG."""
        if name not in self._documents:
            path = self.files / f"{name}.pdf"
            self._documents[name] = PdfPages(path, metadata={"CreationDate": None})
        document, drawing = self._documents[name], io.BytesIO()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about glyphs that the font lacks
            for axes in figure.axes:
                for axis in (axes.xaxis, axes.yaxis):
                    if not axis.get_label_text():  # or each drawing would seek a place for it
                        axis.set_label_coords(0.5, 0.5)
            if engine := figure.get_layout_engine():  # once, and not for each format
                engine.execute(figure)
                figure.set_layout_engine(None)
            figure.savefig(drawing, format="svg", metadata={"Date": None})
            document.savefig(figure)
        source = "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()
        number = document.get_pagecount()
        return Picture(source, caption, f"{name}.pdf" + f"#page={number}" * (number > 1))

    def close(self) -> None:
        for document in self._documents.values():
            document.close()


def check_names(what: str, given: Iterable[str], known: Collection[str]) -> None:
    """Refuse the first of the `given` names that is not `known`."""
    for name in given:
        if name not in known:
            advice = nearest(name, sorted(known)[:MAX_SUGGESTIONS])
            raise InputError(f"the results have no {what} {name!r}; {advice}")


def percent(share: float) -> str:
    """Format a share, but never as 0.0% or 100.0% unless it is exactly that."""
    text = f"{share:.1%}"
    if 1e-12 < share < 1 - 1e-12:
        return {"0.0%": "<0.1%", "100.0%": ">99.9%"}.get(text, text)
    return text
