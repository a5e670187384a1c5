"""The sections about answers: a table of the scenarios, and a figure that suits each output.

A few scenarios are shown one by one. Many, or a sample, are shown by the spread of each output and
by the parameters that drive it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError
from runner.output import DASH, shown
from runner.reporting import style, workbook
from runner.reporting.changes import Column, explanation
from runner.reporting.elements import Draft, Element, Gallery, Links, Picture, Sections, Table, Text
from runner.reporting.study import Request, Study
from solvers import figures
from solvers.answers import Answer

MAX_ROWS = 30  # of a table; more scenarios are shown by their quantiles
MAX_OUTPUTS = 12  # unless the user chose them
TABLE_COLUMNS = 5  # of outputs, that fit across a page
MAX_SETTINGS = 4  # listed under a scenario's name
MAX_NAMES = 20  # listed of the outputs that are left out
MAX_PARAMETERS = 6  # against which an output is drawn
POINTS = figures.MAX_POINTS  # drawn of the solved scenarios, and as many of the failed
QUANTILES = {"least": 0, "5%": 0.05, "median": 0.5, "95%": 0.95, "greatest": 1}
SMALL = 4.6, 2.6  # inches, of a figure that takes half the width of the page
TITLES = ("Scenarios", "Figures", "What drives the outputs", "Failed scenarios", "Left out")


def scenario_sections(draft: Draft, studies: list[Study], request: Request) -> Sections:
    """Return the sections on these studies, some perhaps empty, and write their files."""
    sections: Sections = {title: [] for title in TITLES}
    for number, study in enumerate(studies, 1):
        view = StudyView(draft, study, request, number)
        workbook.save_csv(study, request, draft.files / f"scenarios-{number}.csv")
        parts = [view.table(), view.figures(), view.drivers(), view.failures(), view.left_out()]
        for title, elements in zip(TITLES, parts, strict=True):
            if elements and len(studies) > 1:
                sections[title].append(Text(study.name, "heading"))
            sections[title] += elements
    if studies:
        workbook.save_workbook(studies, request, draft.files / workbook.WORKBOOK)
    return sections


def solver_statistics(study: Study) -> list[Element]:
    """Say in a sentence how well the solved runs of a study were solved."""
    solved = study.runs["solved"]
    if not solved.any():
        return []
    residual, iterations = study.runs["residual"][solved], study.runs["k_total"][solved]
    text = (
        f"The answers of {study.name} have a natural residual of at most {residual.max():.1e}. "
        f"They took a median of {np.median(iterations):g} iterations, "
        f"and {iterations.max()} at most."
    )
    return [Text(text)]


@dataclass
class StudyView:
    """One study as the user asked to see it. Each public method returns a part of a section."""

    draft: Draft
    study: Study
    request: Request
    number: int  # of the study, in the names of its files

    @cached_property
    def answers(self) -> list[Answer]:
        """Those that are shown: what the user chose, or else the first that have any value."""
        chosen = [a for a in self.study.chosen(self.request) if np.isfinite(a.values).any()]
        return chosen if self.request.outputs else chosen[:MAX_OUTPUTS]

    @property
    def numbers(self) -> list[Answer]:
        return [answer for answer in self.answers if not answer.axes]

    @property
    def one_by_one(self) -> bool:
        return self.study.count <= MAX_ROWS and not self.study.sampled

    def table(self) -> list[Element]:
        study = self.study
        text = f"{study.count - study.failed:,} of {study.count:,} {study.noun}s were solved."
        if study.sampled:
            drawn = [f"{self.request.label(p)} from {d}" for p, d in study.distributions.items()]
            text += f" They are a sample of {_listed(drawn or self._labels(study.parameters))}."
        if study.repeated:
            text += " Where one has several runs, its first solved start counts here."
        if study.noun == "start" and study.count > 1:
            text += " They may have reached different solutions, which find_all tells apart."
        elements: list[Element] = [Text(text, "warning" if study.failed else "text")]
        columns = [self._column(answer) for answer in self.numbers]
        if self.one_by_one:
            elements += self._tables_of_changes(columns)
        elif columns:
            elements.append(self._table_of_quantiles(columns))
        if about := explanation(columns):
            elements.append(Text(about, "note"))
        return [*elements, Links([workbook.WORKBOOK, f"scenarios-{self.number}.csv"])]

    def _labels(self, names: Any) -> list[str]:
        return [self.request.label(name) for name in names]

    def _column(self, answer: Answer) -> Column:
        base = np.nan if answer.base is None else answer.base.item()
        return Column.of(answer.values, base, f"{answer.name} {self.request.label(answer.name)}")

    def _name(self, i: int) -> str:
        return self.request.label(self.study.scenarios[i]) or str(i + 1)

    def _settings(self, i: int) -> str:
        """Say what scenario i sets, as in "vat = 0.05". Default values are not mentioned."""
        words = []
        for title, values in self.study.parameters.items():
            value = values.item(i)
            if title not in self.study.defaults or value != self.study.defaults[title]:
                text = shown(float(f"{value:.5g}") if isinstance(value, float) else value)
                text = text if len(text) <= 30 else text[:29] + "\u2026"
                words.append(f"{self.request.label(title)}\u00a0=\u00a0{text}")
        return _listed(words, MAX_SETTINGS, ", ")

    def _tables_of_changes(self, columns: list[Column]) -> list[Element]:
        """Return a row for each scenario, in as many tables as it takes to fit the page."""
        study, numbers = self.study, self.numbers
        tables: list[Element] = []
        parts = max(1, -(-len(numbers) // TABLE_COLUMNS))
        for part in np.array_split(np.arange(len(numbers)), parts):
            own = [(numbers[k].values[:, 0].tolist(), columns[k]) for k in part]
            rows, notes = [], []
            if any(column.rule != "none" for _, column in own):
                rows.append(["base case", *(column.value(column.base) for _, column in own)])
                notes.append([""])
            for i in range(len(study)):
                about = [] if tables else [self._settings(i)]
                about += [] if study.runs["solved"][i] else ["not solved"]
                rows.append([self._name(i), *(column.value(values[i]) for values, column in own)])
                changes = [column.change(values[i]) for values, column in own]
                notes.append(["; ".join(filter(None, about)), *changes])
            header = [study.noun, *self._labels(numbers[k].name for k in part)]
            tables.append(Table(header, rows, kind="answers", notes=notes))
        return tables

    def _table_of_quantiles(self, columns: list[Column]) -> Table:
        has_base = any(column.rule != "none" for column in columns)
        rows, notes = [], []
        for answer, column in zip(self.numbers, columns, strict=True):
            ends = np.quantile(answer.values[np.isfinite(answer.values)], [*QUANTILES.values()])
            base = [column.value(column.base)] * has_base
            rows.append([self.request.label(answer.name), *base, *map(column.value, ends)])
            notes.append(["", *[""] * has_base, *map(column.change, ends)])
        header = ["output", *["base case"] * has_base, *QUANTILES]
        return Table(header, rows, kind="answers", notes=notes)

    def figures(self) -> list[Element]:
        """Draw each output as `plot` does. Those of single numbers stand side by side."""
        is_spread = not self.one_by_one
        small = [self._picture(a, "spread" if is_spread else "outputs") for a in self.numbers]
        large = [self._picture(answer, "outputs") for answer in self.answers if answer.axes]
        return [*([Gallery(small)] if small else []), *large]

    def _picture(self, answer: Answer, file: str) -> Picture:
        name, answer = self.request.label(answer.name), self._relabelled(answer)
        kind = "histogram" if file == "spread" else None
        width, height = figures.size(answer, kind)
        if not answer.axes:
            is_bars = (kind or figures.kind_of(answer)) == "bars"
            width, height = SMALL[0], height if is_bars else SMALL[1]
        figure, plot = style.single((width, height))
        figures.draw(answer, plot, name, kind)
        caption = f"{name}. {figures.caption(answer, kind).replace('scenario', self.study.noun)}"
        legend = plot.get_legend()
        if not answer.axes and legend and len(legend.texts) == 1 and answer.base is not None:
            legend.remove()  # it would take a third of the width
            caption += " The dotted line is the base case."
        return self.draft.picture(f"{file}-{self.number}", figure, caption)

    def _relabelled(self, answer: Answer) -> Answer:
        if not (labels := self.request.labels):
            return answer
        return replace(
            answer,
            labels=[tuple(labels.get(part, part) for part in label) for label in answer.labels],
            scenarios=answer.scenarios and self._labels(answer.scenarios),
            parameters=dict(
                zip(self._labels(answer.parameters), answer.parameters.values(), strict=True)
            ),
        )

    def drivers(self) -> list[Element]:
        """Rank a sample's parameters for each output, and draw the output against them."""
        if self.one_by_one or not self.study.parameters:
            return []
        from solvers.drivers import first_order_shares  # SciPy is slow to import

        pictures, remarks, against = [], {}, []
        for answer in map(self._relabelled, self.numbers):
            name, order = self.request.label(answer.name), list(answer.parameters)
            if self.study.sampled and len(order) > 1:
                try:
                    shares = first_order_shares(answer.parameters, answer.values[:, 0])
                except InputError as error:
                    remarks[name] = str(error)
                else:
                    pictures.append(self._shares(name, shares))
                    order = list(shares)
            against.append(self._against(name, answer, order))
        elements: list[Element] = [Gallery(pictures)] if pictures else []
        for reason in dict.fromkeys(remarks.values()):
            names = _listed([name for name in remarks if remarks[name] == reason])
            elements.append(Text(f"The parameters are not ranked for {names}: {reason}.", "note"))
        if len(self.study.parameters) == 1 and against:
            return [*elements, Gallery(against)]
        return [*elements, *against]

    def _shares(self, name: str, shares: dict[str, float]) -> Picture:
        figure, plot = style.single((SMALL[0], figures.shares_size(shares)[1]))
        figures.draw_shares(shares, plot, name)
        caption = (
            f"{name}. The share of its variance that each parameter explains alone. "
            "Interactions are the rest."
        )
        caption += " Scenarios that failed are left out." * bool(self.study.failed)
        return self.draft.picture(f"drivers-{self.number}", figure, caption)

    def _against(self, name: str, answer: Answer, titles: list[str]) -> Picture:
        drawn = titles[:MAX_PARAMETERS]
        across = 3 if answer.sampled and len(drawn) != 4 else 2
        figure, plots = style.panels(len(drawn), across, 2.3, sharey=True)
        if len(drawn) == 1:
            figure.set_size_inches(SMALL)
        for plot, title in zip(plots, drawn, strict=True):
            figures.draw(answer, plot, name, against=title)
            if len(drawn) > 1:  # the panels share one title, and the caption stands for a legend
                plot.set_title("")
                if answer.sampled and (legend := plot.get_legend()):
                    legend.remove()
            for line in plot.lines:
                line.set_rasterized(len(self.study) > 500)
        if len(drawn) > 1:
            figure.suptitle(figures.wrapped(name, 100), fontsize="medium")
        caption = f"{name}, against {_listed(drawn)}."
        if len(drawn) < len(titles):
            caption += f" {len(titles) - len(drawn)} other parameters are left out."
        caption += " The dotted line is the base case." * (answer.base is not None)
        caption += " Orange ticks are scenarios that failed." * bool(self.study.failed)
        if self.study.count > POINTS:
            caption += f" At most {POINTS:,} scenarios are drawn as points."
        return self.draft.picture(f"outputs-{self.number}", figure, caption)

    def failures(self) -> list[Element]:
        study = self.study
        if not study.failed:
            return []
        failed = np.flatnonzero(~study.runs["solved"])[: MAX_ROWS // 2].tolist()
        elements: list[Element] = []
        for i in failed:
            settings = f" ({text})" if (text := self._settings(i)) else ""
            why = f"{study.runs['status'][i]}: {study.runs['message'][i] or DASH}"
            elements.append(Text(f"{self._name(i)}{settings} ended with the status {why}"))
        if len(failed) < study.failed:
            elements.append(Text(f"Showing {len(failed):,} of {study.failed:,} failures."))
        if len(study.parameters) > 1 and not self.one_by_one:
            elements.append(self._map_of_failures())
        return elements

    def _map_of_failures(self) -> Picture:
        solved, parameters = self.study.runs["solved"], self.study.parameters
        pairs = list(combinations(list(parameters)[:4], 2))
        figure, plots = style.panels(len(pairs), 3, 2.6)
        for plot, pair in zip(plots, pairs, strict=True):
            for which, colour, mark in ((solved, "#bbbbbb", "."), (~solved, figures.FAILED, "x")):
                some = _spread_out(np.flatnonzero(which))
                points = [_axis(parameters[title][some]) for title in pair]
                plot.plot(*points, mark, color=colour, markersize=3, rasterized=True)
            across, up = (style.label(title, 24) for title in self._labels(pair))
            plot.set(xlabel=across, ylabel=up)
        caption = "Where scenarios failed: orange crosses, among the grey ones that were solved."
        return self.draft.picture(f"failed-{self.number}", figure, caption)

    def left_out(self) -> list[Element]:
        """Say which outputs and scenarios the page and its files do not hold."""
        study, texts = self.study, []
        shown_names = {answer.name for answer in self.answers}
        if absent := [name for name in study.outputs if name not in shown_names]:
            texts.append(
                f"This page leaves out {len(absent):,} of {len(study.outputs):,} outputs: "
                f"{_listed(self._labels(absent), MAX_NAMES)}. The workbook has them."
            )
        if not study.outputs and self.answers:
            texts.append(
                "The model has no outputs, so this page shows only these variables: "
                f"{_listed(self._labels(answer.name for answer in self.answers))}."
            )
        if len(study) < study.count:
            texts.append(
                f"The tables, figures and files rest on a random {len(study):,} of the "
                f"{study.count:,} scenarios. "
                "To see them all, run equisweep query with SELECT * FROM runs."
            )
        for file, rows in (
            ("workbook", workbook.workbook_rows(study)),
            ("CSV file", workbook.MAX_CSV_ROWS),
        ):
            if rows < len(study):
                texts.append(f"The {file} holds the first {rows:,} {study.noun}s.")
        for name, answer in study.answers().items():
            if len(answer.labels) >= workbook.MAX_COLUMNS:
                most = workbook.MAX_COLUMNS - 1
                texts.append(f"The workbook holds the first {most:,} entries of {name}.")
        return [Text(text) for text in texts]


def _listed(words: Sequence[str], most: int = MAX_PARAMETERS, last: str = " and ") -> str:
    """Join words as in "a, b and c", or as in "a, b and 5 more"."""
    if len(words) > most:
        return f"{', '.join(words[:most])} and {len(words) - most:,} more"
    return last.join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _spread_out(places: Array) -> Array:
    """Return up to `POINTS` of these places, in order. A regular stride could follow a grid."""
    if len(places) <= POINTS:
        return places
    return np.sort(np.random.default_rng(0).choice(places, POINTS, replace=False))


def _axis(values: Array) -> Any:
    if values.dtype.kind in "iuf":
        return values
    return [style.label(shown(value), 12) for value in values.tolist()]
