"""The results of many scenarios."""

from collections.abc import Callable
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from problems.arrays import Array, padded
from problems.errors import InputError
from problems.problem import Problem
from problems.scenarios import Scenarios
from solvers.parametric.engine import Piece
from solvers.results import Result, Results
from solvers.running import add_outputs


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ScenarioResults(Results):
    """By scenario, and then by start. Rows with fewer variables than others end in NaN."""

    scenarios: Scenarios
    scenario: Array  # each run's place in them
    start: Array  # and the number of its start, from 0
    names: Array  # of its variables
    lower: Array
    upper: Array
    located: dict[str, Array]  # as `solvers.nearby.location.of_runs` gives, if asked for
    build: Callable[[Any], Problem] | None = field(default=None)

    @staticmethod
    def of(
        pieces: list[Piece], scenarios: Scenarios, scenario: Array, start: Array, build: Any
    ) -> "ScenarioResults":
        order, runs = np.zeros(len(scenario), dtype=int), np.concatenate([p.runs for p in pieces])
        np.maximum.at(order, runs, np.arange(len(runs)))
        whole = Results.join([piece.results for piece in pieces]).take(order)
        owner = np.repeat(np.arange(len(pieces)), [len(piece.runs) for piece in pieces])[order]
        names = np.fromiter((p.results.problem.names for p in pieces), object, len(pieces))[owner]
        first = pieces[next((k for k in owner.tolist() if pieces[k].lower.size), owner[0])].results
        sources = [piece.results.derivatives for piece in pieces]
        results = ScenarioResults(
            **{f.name: getattr(whole, f.name) for f in fields(whole)}
            | {"problem": first.problem, "derivatives": first.derivatives},
            scenarios=scenarios,
            scenario=scenario,
            start=start,
            names=names,
            lower=padded([piece.lower for piece in pieces])[order],
            upper=padded([piece.upper for piece in pieces])[order],
            located={k: padded([p.located[k] for p in pieces])[order] for k in pieces[0].located},
            build=build,
        )
        others = ((i, sources[k]) for i, k in enumerate(owner.tolist()))
        results.other_derivatives.update((i, s) for i, s in others if s != first.derivatives)
        for piece in pieces:
            for part, seconds in piece.results.timings.items():
                results.timings[part] = results.timings.get(part, 0.0) + seconds
        outputs = [found for piece in pieces for found in piece.outputs]
        add_outputs(results, [outputs[i] for i in order.tolist()])
        return results

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"build": None}

    def __getitem__(self, i: int) -> Result:
        """With its scenario's own problem, which is built anew."""
        result, n = super().__getitem__(i), len(self.names[i])
        return replace(
            result, x=result.x[:n], f=result.f[:n], x0=result.x0[:n], problem=self._problem(i, n)
        )

    def _problem(self, i: int, n: int) -> Problem:
        try:
            if self.build is not None:
                return self.build(self.scenarios.row(self.scenario[i]))
        except InputError:
            pass
        bounds = self.lower[i, :n], self.upper[i, :n]
        return Problem(
            _absent, self.x0[i, :n], *bounds, names=self.names[i], name=self.problem.name
        )

    def columns(self, rows: slice = slice(None)) -> dict[str, dict[str, Any]]:
        table, at, groups = self.scenarios, self.scenario[rows], super().columns(rows)
        labels = np.arange(table.first + 1, table.first + len(table) + 1)
        own = {"scenario": (labels if table.names is None else np.array(table.names, object))[at]}
        own |= {"start": self.start[rows] + 1} if self.start.any() else {}
        params = {
            c.title: [v[i] for i in at.tolist()]
            for c, v in zip(table.columns, table.values, strict=True)
        }
        levels: dict[str, Array] = {}
        kinds = np.array(list(map(id, self.names[rows])))
        for first in np.sort(np.unique(kinds, return_index=True)[1]):
            alike = kinds == kinds[first]
            for name, values in zip(self.names[rows][first], self.x[rows][alike].T, strict=False):
                levels.setdefault(name, np.full(len(at), np.nan))[alike] = values
        return {
            "": own,
            "param_": params,
            "run_": groups["run_"],
            "output_": groups["output_"],
            "x_": levels,
        }


def _absent(x: Any) -> Any:
    raise RuntimeError("this scenario's problem is not at hand; build it from the model")
