"""One row per iterate, kept as columns."""

from dataclasses import dataclass

import numpy as np

from problems.arrays import Array, padded

LABELLED = ("phase", "rung", "reason")


@dataclass(frozen=True)
class History:
    """The iterates of many runs. Those of run i are rows offsets[i] to offsets[i + 1]."""

    offsets: Array
    labels: tuple[str, ...]  # the columns in LABELLED hold indices into this
    columns: dict[str, Array]  # iteration, phase, rung, merit, residual, step, reason, perhaps x

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, run: int) -> np.recarray:
        """One run's iterates as a record array: `history[3].merit` or `history[3]["merit"]`."""
        run = range(len(self))[run]
        part = slice(self.offsets[run], self.offsets[run + 1])
        columns = {name: column[part] for name, column in self.columns.items()}
        labels = np.array(self.labels)
        columns |= {name: labels[columns[name]] for name in LABELLED}
        dtype = [(name, column.dtype, column.shape[1:]) for name, column in columns.items()]
        records = np.empty(part.stop - part.start, dtype)
        for name, column in columns.items():
            records[name] = column
        return records.view(np.recarray)

    def take(self, runs: Array) -> "History":
        lengths = np.diff(self.offsets)[runs]
        offsets = np.append(0, np.cumsum(lengths))
        chosen = np.arange(offsets[-1]) + np.repeat(self.offsets[runs] - offsets[:-1], lengths)
        return History(offsets, self.labels, {k: v[chosen] for k, v in self.columns.items()})

    @staticmethod
    def join(parts: list["History"]) -> "History":
        """One after another. Where x differs in length, it is filled up with NaN."""
        if len(parts) == 1:
            return parts[0]
        lengths = np.concatenate([[0], *[np.diff(part.offsets) for part in parts]])
        labels = list({label: None for part in parts for label in part.labels})
        codes = [np.array(list(map(labels.index, part.labels)), np.int8) for part in parts]
        columns = {
            name: padded(
                [
                    own.take(part.columns[name]) if name in LABELLED else part.columns[name]
                    for part, own in zip(parts, codes, strict=True)
                ]
            )
            for name in parts[0].columns
        }
        return History(np.cumsum(lengths), tuple(labels), columns)


class Recorder:
    """Collects iterates in the order in which they happen, and sorts them by run at the end."""

    def __init__(self, detail: str, n: int, labels: dict[str, int]) -> None:
        self.detail, self.labels = detail, labels
        none, whole = np.empty(0), np.empty(0, dtype=np.int64)
        self.entries: list[tuple[Array, ...]] = [(whole, whole, none, none, none, np.empty((0, n)))]
        self.codes = [(self._code(""), self._code(""))]
        self.marks: list[tuple[Array, Array, int]] = []

    def add(self, phase: str, rung: str, *columns: Array) -> None:
        """Columns: rows, iteration, merit, residual, step and x. None may change later."""
        if self.detail != "none":
            self.entries.append(columns if self.detail == "full" else columns[:-1])
            self.codes.append((self._code(phase), self._code(rung)))

    def mark(self, runs: Array, iteration: Array, reason: str) -> None:
        """A later reason for an iterate replaces an earlier one."""
        if self.detail != "none":
            self.marks.append((runs, iteration, self._code(reason)))

    def finish(self, count: int) -> History:
        names = ["rows", "iteration", "merit", "residual", "step"]
        names += ["x"] if self.detail == "full" else []
        flat: dict[str, Array] = {
            name: np.concatenate([entry[i] for entry in self.entries])
            for i, name in enumerate(names)
        }
        codes = np.array(self.codes, dtype=np.int8).T
        phase, rung = np.repeat(codes, [len(entry[0]) for entry in self.entries], axis=1)
        runs: Array = flat.pop("rows")
        offsets = np.bincount(runs + 1, minlength=count + 1).cumsum()
        columns = {"iteration": flat.pop("iteration"), "phase": phase, "rung": rung, **flat}
        if count > 1:
            places = offsets.take(runs) + columns["iteration"]
            for name, column in columns.items():
                columns[name] = np.empty_like(column)
                columns[name][places] = column
        reason = np.full(len(runs), self._code(""), dtype=np.int8)
        for runs, iteration, code in self.marks:
            reason[(offsets[runs] + iteration)[iteration >= 0]] = code
        x = {"x": columns.pop("x")} if "x" in columns else {}
        return History(offsets, tuple(self.labels), columns | {"reason": reason} | x)

    def _code(self, label: str) -> int:
        return self.labels.setdefault(label, len(self.labels))
