"""Results as people see them: at a prompt, in a notebook, as pandas tables and as figures.

pandas and Matplotlib are imported only when a table or a figure is asked for.
"""

import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import islice
from typing import Any

import numpy as np

from problems.arrays import Array
from problems.errors import InputError, printable
from problems.outputs import Outputs
from problems.parameters import ParameterEntry
from solvers.answers import Answer, answer_of, brief, variables_named

ROWS, COLUMNS = 12, 12  # the most that a prompt or a notebook shows
CELL = 60  # characters
LINE = 120  # characters, beyond which a table at a prompt loses columns
FEW_ENTRIES = 4  # a summary lists so many entries of an output, and gives the range of more

Cells = list[list[str]]  # the first row is the header


@dataclass(frozen=True)
class Summary:
    """A headline and a few short tables."""

    headline: str
    tables: list[Cells]

    def text(self) -> str:
        lines = [printable(self.headline)]
        for rows in self.tables:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            fitting = max(2, int(np.searchsorted(np.cumsum(np.add(widths, 2)), LINE)))
            more = ["..."] * (fitting < len(widths))
            for name, *rest in rows:
                cells = map(str.rjust, rest, widths[1:fitting])
                lines.append("  ".join([name.ljust(widths[0]), *cells, *more]).rstrip())
        return "\n".join(lines)

    def html(self) -> str:
        parts = [f"<p>{escape(printable(self.headline))}</p>"]
        for header, *rows in self.tables:
            lines = [_html_row("th", header), *(_html_row("td", row) for row in rows)]
            parts.append(f"<table>{''.join(lines)}</table>")
        # Without these classes, Jupyter sets whatever stands between two $ as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def summary_of_result(result: Any) -> Summary:
    problem = result.problem
    line = f"{problem.name}: {result.status}, residual {result.residual:.2g}, "
    line += f"{result.k_total} iterations" + ("" if result.solved else f"; {result.message}")
    rows = zip(problem.names, problem.lower, result.x, problem.upper, result.f, strict=False)
    variables = _cells(["name", "lower", "level", "upper", "F"], rows, len(result.x))
    return Summary(line, [*_output_cells(result), variables])


def summary_of_results(results: Any) -> Summary:
    groups = results.columns(slice(ROWS))
    keys = groups.pop("")
    entries = Counter(title.partition("[")[0] for title in groups["output_"])
    # Outputs with few entries come first, since the start of a long path says little.
    outputs = sorted(
        groups.pop("output_").items(), key=lambda item: entries[item[0].partition("[")[0]]
    )
    first = {"": keys, "run_": {"status": groups.pop("run_")["status"]}, "output_": dict(outputs)}
    columns = flattened(first | groups)
    rows = zip(*islice(columns.values(), COLUMNS), strict=True)
    line = f"{results.problem.name}: {results.solved.sum():,} of {len(results):,} runs solved"
    if len(results) > ROWS or len(columns) > COLUMNS:
        line += "; to_frame() has the rest"
    if len(results) and not results.solved.any():
        line += f". The first run says: {results.message[0]}"
    return Summary(line, [_cells(list(columns)[:COLUMNS], rows, len(results))])


def summary_of_solutions(solutions: Any) -> Summary:
    line = f"{_counted(len(solutions), 'solution')} from {_counted(solutions.runs, 'run')}"
    if not solutions.dried_up:
        line += "; max_runs ended the search, so more are likely"
    if not len(solutions):
        return Summary(line, [])
    values = {"output_": solutions.outputs.scalars(1)}
    values["x_"] = dict(zip(_names(solutions), solutions.x.T, strict=True))
    first = {"solution": range(1, len(solutions) + 1), "runs": solutions.count}
    columns = flattened({"": first | {"isolated": solutions.isolated}} | values)
    rows = zip(*islice(columns.values(), COLUMNS), strict=True)
    if len(columns) > COLUMNS:
        line += f"; {len(columns) - COLUMNS:,} columns are left out"
    return Summary(line, [_cells(list(columns)[:COLUMNS], rows, len(solutions))])


def summary_of_sensitivity(sensitivity: Any) -> Summary:
    parameters, table = sensitivity.parameters, sensitivity.rows()
    line = f"{sensitivity.result.problem.name}: derivatives in "
    line += f"{_counted(len(parameters), 'parameter')}; {sensitivity.message}"
    if len(table) > ROWS or len(parameters) + 2 > COLUMNS:
        line += "; to_frame() has the rest"
    outputs = len(table) - len(sensitivity.x)
    names = [*sorted(list(table)[:outputs], key=lambda name: "[" in name), *list(table)[outputs:]]
    rows = ([name, *table[name]][:COLUMNS] for name in names)
    return Summary(line, [_cells(["name", "value", *parameters][:COLUMNS], rows, len(table))])


def summary_of_calibration(fit: Any) -> Summary:
    outcome = "calibrated" if fit.solved else "not calibrated"
    values = _parameter_values(fit.params)
    targets = ((name, *pair) for name, pair in fit.reached.items())
    tables = [
        _cells(["parameter", "value"], values.items(), len(values)),
        _cells(["target", "wanted", "reached"], targets, len(fit.reached)),
    ]
    line = f"{fit.result.problem.name}: {outcome}; {fit.message}"
    return Summary(line, tables + _output_cells(fit.result))


def summary_of_branches(branches: Any) -> Summary:
    name, events = branches.parameter, branches.events
    count = "1 branch" if len(branches) == 1 else f"{len(branches):,} branches"
    line = f"{branches.problem.name}: {count} over {name}, with {_counted(len(events), 'event')}"
    rows = (
        (k, own.values.min(), own.values.max(), len(own), own.stable.sum())
        for k, own in enumerate(branches, 1)
    )
    tables = [_cells(["branch", "from", "to", "points", "stable"], rows, len(branches))]
    if events:
        header = ["event", name, *branches.problem.names][:COLUMNS]
        marked = ([event.kind, event.value, *event.x][:COLUMNS] for event in events)
        tables.append(_cells(header, marked, len(events)))
    return Summary(line, tables if len(branches) else [])


def _parameter_values(params: Mapping[str, Any]) -> dict[str, Any]:
    """Return each number of these parameters under its own title."""
    wholes = (ParameterEntry(name, value) for name, value in params.items())
    return {own.title: own.default for whole in wholes for own in whole.entries() or [whole]}


def _output_cells(result: Any) -> list[Cells]:
    """Return the table of a run's outputs, if it has any. A long output takes one line."""
    rows: list[tuple[str, Any]] = []
    for name, keys in result.outputs.names().items() if result.solved else ():
        own = Outputs({key: result.outputs[key] for key in keys})
        values = np.concatenate([np.ravel(value) for value in own.values()])
        if len(values) <= FEW_ENTRIES:
            rows += own.scalars().items()
        else:
            span = f"{brief(np.fmin.reduce(values))} to {brief(np.fmax.reduce(values))}"
            rows.append((f"{name} ({len(values):,} entries)", span))
    return [_cells(["output", "value"], rows, len(rows))] if rows else []


def _cells(header: list[str], rows: Iterable[Iterable[Any]], count: int) -> Cells:
    cells = [list(map(_shown, row)) for row in [header, *islice(rows, ROWS)]]
    if count > ROWS:
        cells.append([f"and {count - ROWS:,} more", *[""] * (len(header) - 1)])
    return cells


def _shown(value: Any) -> str:
    text = printable(" ".join(brief(value).splitlines()))
    return text if len(text) <= CELL else text[: CELL - 3] + "..."


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _html_row(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _names(solutions: Any) -> Sequence[str]:
    if solutions.problem is None:
        return [f"x[{i}]" for i in range(solutions.x.shape[1])]
    return list(solutions.problem.names)


# Tables for pandas


def frame_of_result(result: Any, block: str | None) -> Any:
    pandas, problem = _pandas(), result.problem
    values = {"lower": problem.lower, "level": result.x, "upper": problem.upper, "F": result.f}
    if block is None:
        own = problem.labels.own
        return pandas.DataFrame(values, pandas.Index(own or problem.names, tupleize_cols=False))
    if variables_named(block, problem) is None:
        answer = result.answer(block)
        index = pandas.Index([block])
        if answer.axes:
            index = pandas.MultiIndex.from_frame(pandas.DataFrame(answer.labels, None, answer.axes))
            index = index if answer.axes[1:] else index.get_level_values(0)
        return pandas.DataFrame({"value": answer.values[0]}, index)
    places = np.ravel(problem.select(np.arange(problem.n), block))
    labels = problem.indices.get(block) or [problem.names[i] for i in places]
    if block in problem.blocks and problem.blocks[block].axes:
        labels = problem.blocks[block].indices()
    return pandas.DataFrame({k: v[places] for k, v in values.items()}, pandas.Index(labels))


def frame_of_results(results: Any) -> Any:
    return _pandas().DataFrame(flattened(results.columns()))


def tidy_frame(answer: Answer, keys: dict[str, Array]) -> Any:
    """Return a row for each entry in each scenario. `keys` is the column of the scenarios."""
    pandas, (count, entries) = _pandas(), answer.values.shape
    columns: dict[str, Any] = {title: own.repeat(entries) for title, own in keys.items()}
    for k, axis in enumerate(answer.axes):
        labels = pandas.Series([label[k] for label in answer.labels]).array
        columns[axis] = labels.take(np.tile(np.arange(entries), count))
    return pandas.DataFrame(columns | {"value": answer.values.ravel()})


def frame_of_shares(answer: Answer) -> Any:
    frame = table({title: [share] for title, share in _shares(answer).items()}, ["share"])
    return frame.rename_axis("parameter")


def _shares(answer: Answer) -> dict[str, float]:
    from solvers.drivers import first_order_shares

    if not answer.parameters:
        raise InputError("drivers needs a sample of scenarios, and these runs vary no parameter")
    if len(answer.labels) != 1:
        names = answer.entry_names()
        hint = f"; name one, such as {names[0]!r}" if names else ""
        raise InputError(f"drivers takes one number, and {answer.name} has {len(names):,}{hint}")
    values = answer.values[:, 0]
    try:
        shares = first_order_shares(answer.parameters, values)
    except InputError as error:
        raise InputError(f"cannot find the drivers of {answer.name}: {error}") from None
    if missing := np.count_nonzero(~np.isfinite(values)):
        warnings.warn(
            f"{missing:,} of {len(values):,} scenarios failed or have no {answer.name}, "
            "so the shares describe only the others",
            stacklevel=4,
        )
    return shares


def table(rows: dict[Any, list[Any]], header: list[str]) -> Any:
    """Return a pandas table whose index is the keys of `rows`."""
    return _pandas().DataFrame(list(rows.values()), list(rows), header)


def flattened(groups: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """Merge groups of columns. A name that is taken gets its group's key as a prefix."""
    columns: dict[str, Any] = {}
    for prefix, group in groups.items():
        for name, values in group.items():
            columns[prefix + name if name in columns else name] = values
    return columns


def _pandas() -> Any:
    try:
        import pandas
    except ImportError:
        raise ImportError("this table needs pandas; install it with pip install pandas") from None
    return pandas


# Figures


def plot_result(result: Any, name: str | None, labels: Sequence[Any], ax: Any, **how: Any) -> Any:
    if name is None:
        answer = _overview(result.problem.name, result.problem.names, result.x[None])
        if result.solved and result.outputs:
            answer = result.answer(next(iter(result.outputs.names())))
    else:
        answer = result.answer(name, *labels)
    if not result.solved:
        how["label"] = f"{how.get('label') or answer.name} (not solved)"
    return _draw(replace(answer, scenarios=[answer.name]), ax, **how)


def plot_results(results: Any, name: str | None, labels: Sequence[Any], ax: Any, **how: Any) -> Any:
    if name is None:
        names = [*results.outputs.names(), *results.problem.layout, *results.problem.names]
        if not names:
            raise InputError("these runs have no variable or output to draw")
        name = names[0]
    answer = results.answer(name, *labels)
    if answer.scenarios is None and not answer.parameters:
        ((noun, numbers),) = results.run_keys(results.shown_runs()).items()
        answer = replace(answer, scenarios=[f"{noun} {k}" for k in numbers.tolist()])
    return _draw(answer, ax, **how)


def plot_solutions(solutions: Any, name: Any, labels: Sequence[Any], ax: Any, **how: Any) -> Any:
    if name is None:
        answer = _overview("solutions", _names(solutions), solutions.x)
    elif solutions.problem is None:
        raise InputError("these solutions do not hold their problem, so they know no names")
    else:
        answer = answer_of(name, solutions.problem, solutions.x, solutions.outputs).at(labels)
    kinds = ("solution" if alone else "continuum" for alone in solutions.isolated)
    titles = [f"{kind} {k}" for k, kind in enumerate(kinds, 1)]
    return _draw(replace(answer, scenarios=titles), ax, **how)


def plot_sensitivity(found: Any, name: Any, labels: Sequence[Any], ax: Any, **how: Any) -> Any:
    """Draw derivatives, with the parameters in the place of scenarios."""
    problem, outputs = found.result.problem, found.outputs.labelled_like(found.result.outputs)
    name = next(iter(outputs.names()), None) if name is None else name
    if name is None:
        answer = _overview("the variables", problem.names, found.x.T)
    else:
        answer = answer_of(name, problem, found.x.T, outputs).at(labels)
    wrt = found.parameters[0] if len(found.parameters) == 1 else "each parameter"
    how.setdefault("label", f"derivative of {answer.name} with respect to {wrt}")
    return _draw(replace(answer, scenarios=found.parameters), ax, **how)


def plot_calibration(fit: Any, ax: Any, **how: Any) -> Any:
    pairs = np.reshape(list(fit.reached.values()), (-1, 2)).T
    labels = [(name,) for name in fit.reached]
    title = "targets" if fit.solved else "targets (not calibrated)"
    answer = Answer(title, ("label",), labels, pairs, ["wanted", "reached"])
    return _draw(answer, ax, **{"kind": "grouped_bars"} | how)


def plot_branches(branches: Any, name: str | None, labels: Sequence[Any], ax: Any) -> Any:
    from solvers import figures

    problem = branches.problem
    if name is None:
        places = np.arange(problem.n)
    else:
        numbered = answer_of(name, problem, np.arange(problem.n)[None], Outputs())
        places = numbered.at(labels).values[0]
    return figures.draw_diagram(branches, most_varying(branches, places)[0], ax)


def most_varying(branches: Any, places: Array) -> list[int]:
    """Return these places of variables, with those that vary most along the branches first."""
    if not len(branches):
        return list(places.tolist())
    spread = np.arcsinh(np.vstack([branch.x for branch in branches])).std(axis=0).round(2)
    return list(places[np.argsort(-spread[places], kind="stable")].tolist())


def _overview(title: str, names: Sequence[str], x: Array) -> Answer:
    """Return all the variables as one answer."""
    if len(names) == 1:
        return Answer(names[0], (), [()], x)
    return Answer(title, ("label",), [(name,) for name in names], x)


def _draw(
    answer: Answer,
    ax: Any,
    label: str | None = None,
    kind: str | None = None,
    against: str | None = None,
) -> Any:
    from solvers import figures

    if kind == "drivers":
        return figures.draw_shares(_shares(answer), ax, label or f"What drives {answer.name}")
    return figures.draw(answer, ax, label, kind, against)
