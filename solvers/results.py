"""What a solve returns: a `Result` for one run, `Results` for many, and their histories.

A history has an entry for each iterate. Those of many runs are kept together as columns, so that a
large batch makes no Python object for each run until one is asked for.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, fields, replace
from enum import IntEnum
from functools import cached_property, lru_cache
from operator import index
from typing import Any

import numpy as np

from problems.arrays import Array, padded
from problems.labels.names import label_parts
from problems.outputs import Outputs
from problems.problem import Problem
from solvers import display
from solvers.answers import Answer, answer_of
from solvers.checks.finding import Finding
from solvers.pickling import HoldsProblem

LABELLED = ("phase", "rung", "reason")  # the columns of a history that hold words


class Status(IntEnum):
    """Why a run ended. Results carry these names in lower case."""

    RUNNING = 0
    SOLVED = 1
    STALLED = 2  # no step or escape lowers the merit function
    DIVERGED = 3  # a variable grows without bound, or F only fades
    ITERATION_LIMIT = 4
    TIME_LIMIT = 5
    DOMAIN_ERROR = 6  # F was finite at no point tried
    MODEL_ERROR = 7  # F or its Jacobian raised an exception that is a bug
    STOPPED = 8  # by the callback
    METHOD_ERROR = 9  # a method from outside raised an exception, or returned no point
    INFEASIBLE = 10  # there is a proof that no solution exists


STATUS_NAMES = np.array([status.name.lower() for status in Status], dtype=object)


@dataclass(frozen=True)
class History:
    """The iterates of many runs. Those of run i lie from offsets[i] to offsets[i + 1]."""

    offsets: Array
    labels: tuple[str, ...]  # the columns in LABELLED hold indices into this
    columns: dict[str, Array]  # iteration, phase, rung, merit, residual, step, reason, perhaps x

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, run: int) -> np.recarray:
        """Return one run's iterates as a record array, as in `history[3].merit`."""
        run = range(len(self))[run]
        part = slice(self.offsets.item(run), self.offsets.item(run + 1))
        x = self.columns.get("x")
        labels, dtype = _record_type(self.labels, None if x is None else x.shape[1])
        records = np.empty(part.stop - part.start, dtype)
        for name, column in self.columns.items():
            records[name] = labels.take(column[part]) if name in LABELLED else column[part]
        return records.view(np.recarray)

    def take(self, runs: Array) -> "History":
        lengths = np.diff(self.offsets)[runs]
        offsets = np.append(0, np.cumsum(lengths))
        chosen = np.arange(offsets[-1]) + np.repeat(self.offsets[runs] - offsets[:-1], lengths)
        return History(offsets, self.labels, {k: v[chosen] for k, v in self.columns.items()})

    @staticmethod
    def join(parts: list["History"]) -> "History":
        """Return the runs of all parts in turn. A shorter x is filled up with NaN."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([[0], *[np.diff(part.offsets) for part in parts]])
        labels = list({label: None for part in parts for label in part.labels})
        relabelled = [part._columns_with(labels) for part in parts]
        columns = {name: padded([own[name] for own in relabelled]) for name in parts[0].columns}
        return History(np.cumsum(lengths), tuple(labels), columns)

    def _columns_with(self, labels: list[str]) -> dict[str, Array]:
        """Return the columns, with the words coded as indices into these labels."""
        codes = np.array([labels.index(label) for label in self.labels], np.int8)
        return self.columns | {name: codes.take(self.columns[name]) for name in LABELLED}


@lru_cache(maxsize=64)
def _record_type(labels: tuple[str, ...], n: int | None) -> tuple[Array, np.dtype]:
    """Return the labels as an array, and the type of an iterate, which holds x if n is given."""
    words = np.array(labels)
    names = ("iteration", "phase", "rung", "merit", "residual", "step", "reason")
    kinds = dict.fromkeys(LABELLED, words.dtype) | {"iteration": np.dtype(np.int64)}
    columns: list[Any] = [(name, kinds.get(name, float)) for name in names]
    return words, np.dtype((np.record, columns if n is None else [*columns, ("x", float, (n,))]))


class Recorder:
    """Collects iterates in the order in which they happen, and sorts them by run at the end."""

    def __init__(self, detail: str, n: int, labels: dict[str, int]) -> None:
        """`detail` is the option `history`. `labels` gives words their codes, and grows."""
        self.detail, self.n, self.labels = detail, n, labels
        self.entries: list[tuple[Any, ...]] = []
        self.marks: list[tuple[Array, Array, int]] = []
        self._code("")  # as 0

    def add(self, phase: str, rung: str, runs: Array, first: Array, *columns: Array) -> None:
        """Keep some successive iterates of these runs, whose iterations count up from `first`.

        The columns are merit, residual, step and x. Each holds the first iterate of all the runs,
        then the second, and so on. They are not copied.
        """
        if self.detail != "none" and len(runs):
            kept = columns if self.detail == "full" else columns[:-1]
            self.entries.append((self._code(phase), self._code(rung), runs, first, kept))

    def mark(self, runs: Array, iteration: Array, reason: str) -> None:
        """Give these iterates a reason why their phase ended. It replaces any earlier one."""
        if self.detail != "none":
            self.marks.append((runs, iteration, self._code(reason)))

    def finish(self, count: int) -> History:
        """Return the history of a batch of `count` runs."""
        lengths = np.zeros(count + 1, dtype=np.int64)
        for _, _, runs, first, values in self.entries:
            lengths[1:][runs] = first + len(values[0]) // len(runs)
        offsets = lengths.cumsum()
        total, measures = offsets.item(count), ["merit", "residual", "step"]
        columns = {"iteration": np.arange(total) - offsets[:-1].repeat(lengths[1:])}
        columns |= {name: np.zeros(total, dtype=np.int8) for name in ("phase", "rung")}
        columns |= {name: np.empty(total) for name in measures}
        columns["reason"] = np.zeros(total, dtype=np.int8)
        if self.detail == "full":
            measures.append("x")
            columns["x"] = np.empty((total, self.n))
        for phase, rung, runs, first, values in self.entries:
            places = offsets[runs] + first
            if len(values[0]) > len(runs):
                places = (np.arange(len(values[0]) // len(runs))[:, None] + places).ravel()
            columns["phase"][places], columns["rung"][places] = phase, rung
            for name, value in zip(measures, values, strict=True):
                columns[name][places] = value
        for runs, iteration, code in self.marks:
            columns["reason"][(offsets[runs] + iteration)[iteration >= 0]] = code
        return History(offsets, tuple(self.labels), columns)

    def _code(self, label: str) -> int:
        return self.labels.setdefault(label, len(self.labels))


_NEWTON_HISTORY = np.dtype(
    (
        np.record,
        [
            ("iteration", int),
            ("phase", "U6"),
            ("rung", "U6"),
            ("merit", float),
            ("residual", float),
            ("step", float),
            ("reason", "U6"),
        ],
    )
)


def newton_history(merits: list[float], residuals: Array) -> np.recarray:
    """Return the history of one run that full Newton steps solved. A `Recorder` takes longer."""
    last = len(merits) - 1
    iterates = [
        (k, "newton", "newton", merits[k], residuals[k], min(k, 1), "solved" if k == last else "")
        for k in range(last + 1)
    ]
    return np.array(iterates, _NEWTON_HISTORY).view(np.recarray)


class _OnDemand:
    """The field `history`. It may be given as a function, which is called when it is first read.

    Most callers never read a history, and sorting it takes a twentieth of a small solve.
    """

    def __get__(self, result: Any, owner: Any = None) -> Any:
        if result is None:
            raise AttributeError("history")  # which tells `dataclass` that there is no default
        held = vars(result)
        if callable(value := held["history"]):
            value = held["history"] = value()
        return value

    def __set__(self, result: Any, value: Any) -> None:
        vars(result)["history"] = value


class _HoldsHistory(HoldsProblem):
    """Pickles hold the history itself, never the function that makes it."""

    history: Any = _OnDemand()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"history": self.history}


@dataclass(frozen=True, eq=False, repr=False)
class Result(_HoldsHistory):
    """One run, as `solve` returns it.

    `result["price"]` is a variable, a block or an output, and `result["Y", 2030]` is the part with
    those labels. `to_frame` gives a pandas table, and `plot` a figure.

    >>> result = eq.solve(eq.Problem(lambda x: x - 2, [1.0], names=["price"]))
    >>> print(result.solved, result["price"].round(3))
    True 2.0

    - `solved` says whether the point was accepted as a solution. `status` says how the run ended,
      `cause` is a short code for why it failed, and `message` puts both in words.
    - `x` is the solution, or else the point with the least residual, and `f` is F there.
    - `outputs` are the model's, by name. They are NaN unless the run is solved.
    - `notes` lists what is odd about the answer, such as a missing numeraire.
    - `residual` is the largest natural residual at x, and `merit` is the merit function there.
    - `k_total` counts all iterations, `k_semi` the Newton iterations outside escapes, and
      `j_global` the escapes and changes of strategy. `f_evals` and `jac_evals` count evaluations.
    - `rung` names the strategy of the method "auto" that solved the run. `kept_start` is false if
      that method abandoned the start, `x0`, for others.
    - `history` is a NumPy record array of the iterates, as in `result.history.residual`. It has
      iteration, phase, rung, merit, residual, step and reason, and x with `history="full"`.
    - `derivatives` says where the derivatives came from, and `problem` is what was solved.
    - `seconds` is the time taken, and `timings` splits it by the kind of work.
    """

    status: str
    message: str
    solved: bool
    x: Array
    f: Array
    residual: float  # the natural residual at x
    merit: float  # the paper's Psi at x
    k_semi: int  # Newton iterations on the problem itself
    k_total: int  # all iterations
    j_global: int  # escapes, and changes of method
    f_evals: int
    jac_evals: int
    seconds: float
    rung: str | None  # the rung of `auto` that solved the run
    kept_start: bool  # False once the search has moved on to other starts
    x0: Array
    history: np.recarray
    derivatives: str  # where they came from, and why
    problem: Problem
    cause: str | None = None  # a short code for why it failed
    timings: dict[str, float] = field(default_factory=dict)  # its share of the call's seconds
    outputs: Outputs = field(default_factory=Outputs)  # NaN unless it is solved

    def __repr__(self) -> str:
        return display.summary_of_result(self).text()

    def _repr_html_(self) -> str:
        return display.summary_of_result(self).html()

    @cached_property
    def notes(self) -> list[Finding]:
        """What is odd about this answer. The notes are worked out when first asked for."""
        from solvers.checks.answer import notes

        return notes(self.problem, self.x, self.status)

    def to_frame(self, block: str | None = None) -> Any:
        """Return a pandas table of each variable's lower bound, level, upper bound and F.

        With the name of a `block`, the table has that block alone, by its labels. With that of an
        output, it has the output by its labels, in the column "value".
        """
        return display.frame_of_result(self, block)

    def __getitem__(self, name: Any) -> Any:
        """Return a variable, a block or an output, or entries by label: `result["Y", 2030]`."""
        with suppress(KeyError, TypeError):  # a tuple may also be one variable's own label
            return self.problem.select(self.x, name).copy()
        return self.answer(*label_parts(name)).array()[0].copy()

    def answer(self, name: str, *labels: Any) -> Answer:
        """Return a variable, a block or an output with its labels, or the part at `labels`."""
        outputs = Outputs.stacked([self.outputs])
        return answer_of(name, self.problem, self.x[None], outputs).at(labels)

    def plot(self, name: str | None = None, *labels: Any, ax: Any = None, **how: Any) -> Any:
        """Draw a block or an output, and return the Axes. Arguments are as for `Results.plot`."""
        return display.plot_result(self, name, labels, ax, **how)


@dataclass(frozen=True, eq=False)
class Results(_HoldsHistory):
    """Many runs, as `solve_many` returns them.

    `results[i]` is a copy of one run, as a `Result`. With scenarios, `results["high tax"]` is that
    scenario's first solved run, or else its first. `to_frame` gives a pandas table, `plot` a
    figure, and `drivers` ranks the parameters of a sample.

    >>> results = eq.solve_many(eq.Problem(lambda x: x**2 - 4, [1.0]), [[-3.0], [3.0]])
    >>> print(results.solved.mean(), results.x[:, 0].round(3), results[0].status)
    1.0 [-2.  2.] solved

    These fields of `Result` are arrays here, with the runs along the first axis: `solved`,
    `status`, `cause`, `message`, `x`, `f`, `x0`, `residual`, `merit`, `k_total`, `k_semi`,
    `j_global`, `f_evals`, `jac_evals`, `rung`, `kept_start` and `seconds`. So is each of the
    `outputs`. `history[i]` is the history of run i. `problem`, `derivatives` and `timings` belong
    to the whole call.

    With scenarios, `scenario` and `start` give each run's place in those, from 0, and `base` is the
    result at the default parameters if the runs started there.
    """

    status: Array
    message: Array
    solved: Array
    x: Array
    f: Array
    residual: Array
    merit: Array
    k_semi: Array
    k_total: Array
    j_global: Array
    f_evals: Array
    jac_evals: Array
    seconds: Array
    rung: Array
    kept_start: Array
    x0: Array
    history: History
    derivatives: str
    problem: Problem
    cause: Array = field(default_factory=lambda: np.empty(0, dtype=object))
    other_derivatives: dict[int, str] = field(default_factory=dict)  # by run, where a trace failed
    timings: dict[str, float] = field(default_factory=dict)  # the seconds of the call, by part
    outputs: Outputs = field(default_factory=Outputs)

    def _repr_html_(self) -> str:
        return display.summary_of_results(self).html()

    def to_frame(self, name: str | None = None, *labels: Any) -> Any:
        """Return a pandas table of the runs, with their statuses, outputs and variables.

        A block or an output gives a tidy table instead: the column "scenario" (or "start", if there
        are no scenarios), one for each axis, and "value", which is NaN where the solve failed.
        """
        if name is None:
            return display.frame_of_results(self)
        return display.tidy_frame(self.answer(name, *labels), self.run_keys(self.shown_runs()))

    def shown_runs(self) -> Array:
        """Return the runs that labelled answers show: all, or one for each scenario."""
        return np.arange(len(self))

    def run_keys(self, runs: Array) -> dict[str, Array]:
        """Return the column that tells these runs apart, under its title."""
        return {"start": runs + 1}

    def answer(self, name: str, *labels: Any) -> Answer:
        """Return a variable, a block or an output with its labels, or the part at `labels`."""
        found = answer_of(name, self.problem, self.x, self.outputs).at(labels)
        return replace(found, values=np.where(self.solved[:, None], found.values, np.nan))

    def plot(self, name: str | None = None, *labels: Any, ax: Any = None, **how: Any) -> Any:
        """Draw a block or an output, by default the first output, and return the Matplotlib Axes.

        `labels` pick a part of it. The keyword `label` sets the title, `against` puts a parameter
        on the x axis, and `kind` chooses the figure: "bars", "histogram", "curve", "grouped_bars",
        "heat_map", "ranges", "paths", "panels" or "drivers". `ax` is an Axes of yours to draw on.
        """
        return display.plot_results(self, name, labels, ax, **how)

    def drivers(self, name: str, *labels: Any) -> Any:
        """Return a pandas table by parameter: "share" is its first-order share of the variance.

        `name` is an output or a variable, and `labels` pick one entry of it. The largest share
        comes first. Scenarios that failed are left out, with a warning. Raises InputError unless
        the scenarios are a sample or a grid of at least 32.
        """
        return display.frame_of_shares(self.answer(name, *labels))

    def columns(self, rows: slice = slice(None)) -> dict[str, dict[str, Any]]:
        """Return the columns of `to_frame` for a slice of the runs, in groups.

        A group's key is the prefix that a column gets if an earlier one has taken its name.
        """
        x = self.x[rows]
        return {
            "": {"start": np.arange(1, len(self) + 1)[rows]},
            "run_": {name: getattr(self, name)[rows] for name in ("status", "solved", "residual")},
            "output_": {name: value[rows] for name, value in self.outputs.scalars(1).items()},
            "x_": dict(zip(self.problem.names, x.T, strict=False)),
        }

    def __repr__(self) -> str:
        return display.summary_of_results(self).text()

    def __len__(self) -> int:
        return len(self.solved)

    def __iter__(self) -> Iterator[Result]:
        return (self[i] for i in range(len(self)))

    def __getitem__(self, i: int | str) -> Result:
        if isinstance(i, str):
            raise KeyError(f"there is no scenario {i!r}: these runs differ only in their starts")
        if isinstance(i, tuple):
            raise TypeError('name one run or scenario first, as in results["high tax"]["price"]')
        count = len(self)
        if not -count <= index(i) < count:
            raise IndexError(f"there is no run {i} among these {count}")
        i = index(i) % count
        plain: dict[str, Any] = {}
        for name in _COLUMNS:
            column = getattr(self, name)
            plain[name] = column.item(i) if column.ndim == 1 else column[i].copy()
        source = self.other_derivatives.get(i, self.derivatives)
        plain["timings"] = {part: spent / count for part, spent in self.timings.items()}
        plain["outputs"] = self.outputs.row(i)
        # One run of many gets its history now, so that it does not keep all the others alive.
        unread = vars(self)["history"]
        alone = count == 1 and callable(unread)
        plain["history"] = (lambda: unread()[0]) if alone else self.history[i]
        return Result(**plain, derivatives=source, problem=self.problem)

    def redone(self, runs: Array, again: "Results") -> "Results":
        """Return the results with these runs replaced by `again`, which had other derivatives."""
        if len(runs) == len(self):
            return again
        order = np.arange(len(self))
        order[runs] = len(self) + np.arange(len(runs))
        both = Results.join([self, again]).take(order)
        both.other_derivatives.update(dict.fromkeys(runs.tolist(), again.derivatives))
        return both

    def take(self, runs: Array) -> "Results":
        """Return these runs, without their outputs."""
        columns: dict[str, Any] = {name: getattr(self, name)[runs] for name in _COLUMNS}
        return Results(
            **columns,
            history=self.history.take(runs),
            derivatives=self.derivatives,
            problem=self.problem,
        )

    @staticmethod
    def join(parts: list["Results"]) -> "Results":
        if len(parts) == 1:
            return parts[0]
        columns: dict[str, Any] = {
            name: padded([getattr(part, name) for part in parts]) for name in _COLUMNS
        }
        return Results(
            **columns,
            history=History.join([part.history for part in parts]),
            derivatives=parts[0].derivatives,
            problem=parts[0].problem,
        )


_COLUMNS = [column.name for column in fields(Results) if column.type == Array]
