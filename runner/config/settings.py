"""What a sweep is asked to do. These classes are also Hydra's schema."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from numbers import Integral, Real
from typing import Any

from problems.errors import InputError
from problems.validation import nearest
from runner.places import place
from solvers import options
from solvers.options import Options

START_KINDS = ("listed", "random", "sobol", "file", "base")
MAX_STARTS = 2**30  # per problem; the length of SciPy's Sobol sequence
MAX_SETTINGS = 10_000
MAX_WORKERS = 1024  # on this machine


@dataclass
class Starts:
    kind: str = "listed"
    count: int | None = None  # None is 100 random or Sobol starts, or all that are listed
    spread: float = 1.0  # decades each way around the model's start, where a bound is infinite
    file: str | None = None  # CSV, Parquet or .npy, for the kind "file"


@dataclass
class ScenarioSource:
    source: str | None = None  # a file, "sobol" or "grid"; or "table", for one from Python
    count: int | None = None  # None is 100 of a sample, or all of a table


@dataclass
class Cluster:
    workers: int | None = None  # None is one per core
    address: str | None = None  # of a running scheduler
    timeout: float = 5.0  # seconds to wait for the scheduler, and again for a first worker
    factory: dict[str, Any] = field(default_factory=dict)  # a cluster class, as Hydra's _target_
    adapt: bool = False  # let that cluster grow and shrink with the work, up to `workers`
    tls_ca_file: str | None = None
    tls_cert: str | None = None
    tls_key: str | None = None


@dataclass
class Settings:
    problem: list[str] = field(default_factory=list)
    method: list[str] = field(default_factory=list)
    plugins: list[str] = field(default_factory=list)  # Python files that register methods
    starts: Starts = field(default_factory=Starts)
    solver: Options = field(default_factory=Options)
    axes: dict[str, Any] = field(default_factory=dict)  # options with several values, as lists
    cluster: Cluster = field(default_factory=Cluster)
    params: dict[str, Any] = field(default_factory=dict)  # each a value, or a list to sweep
    scenarios: ScenarioSource = field(default_factory=ScenarioSource)
    seed: int = 0
    history: str = "scalars"
    out: str | None = None  # None is results/<date-time>
    dry_run: bool = False

    def check(self) -> None:
        """Raise InputError for a value out of range."""
        for name, value in vars(self.solver).items():
            for one in self.axes.get(name, [value]):
                options.check(name, one, prefix="solver.")
                if callable(one):
                    raise InputError(f"to sweep a {name} of your own, name it with eq.variant")
        if (count := math.prod(map(len, self.axes.values()))) > MAX_SETTINGS:
            raise InputError(f"the options make {count:,} settings; the limit is {MAX_SETTINGS:,}")
        options.check("seed", self.seed)
        options.check("history", self.history)
        if self.starts.kind not in START_KINDS:
            hint = nearest(self.starts.kind, START_KINDS)
            raise InputError(f"unknown kind of starts {self.starts.kind!r}; {hint}")
        if (self.starts.kind == "file") != (self.starts.file is not None):
            raise InputError("to take the starts from a file, write starts=FILE")
        _check_count("starts.count", self.starts.count, MAX_STARTS)
        _check_count("scenarios.count", self.scenarios.count, MAX_STARTS)
        _check_count("cluster.workers", self.cluster.workers, MAX_WORKERS)
        if not (isinstance(self.starts.spread, Real) and 0 < float(self.starts.spread) <= 100):
            raise InputError(f"starts.spread must be from 0 to 100, not {self.starts.spread}")
        if not 0 < self.cluster.timeout < math.inf:
            raise InputError(f"cluster.timeout must be positive, not {self.cluster.timeout}")
        if self.out == "":
            raise InputError("out is empty; name a folder")
        place(self.out or "")
        if self.cluster.adapt and (self.cluster.address or not self.cluster.factory):
            raise InputError("cluster.adapt goes with cluster.factory, as in cluster=slurm")


def split_axes(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Options with one value each, which for a list is its first; and the lists."""
    axes = {}
    for name, values in given.items():
        if isinstance(values, Iterable) and not isinstance(values, str | dict):
            axes[name] = [value.item() if hasattr(value, "item") else value for value in values]
            if not axes[name]:
                raise InputError(f"solver.{name} has no values")
    return given | {name: values[0] for name, values in axes.items()}, axes


def _check_count(name: str, value: Any, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and 1 <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")
