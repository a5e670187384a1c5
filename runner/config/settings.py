"""The settings of a sweep: its keys, their limits, and what the names in them stand for.

The dataclasses are also the schema by which OmegaConf checks and converts the values. This module
loads neither Hydra nor OmegaConf, so that the Python interface can do without them.
"""

import math
import os
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import yaml

from problems.directory import run_file
from problems.errors import InputError, nearest
from problems.library import ENTRIES
from problems.loading import is_file_name
from runner.locations import as_location
from solvers import options
from solvers.methods.outside import Outside
from solvers.methods.registry import BUILT_IN, METHODS
from solvers.options import Options

# Found by path, since a user's own conf.py would shadow the package.
CONF = Path(__file__).resolve().parents[2] / "conf"

START_KINDS = ("listed", "random", "sobol", "file", "base")
MAX_STARTS = 2**30  # per problem; the length of SciPy's Sobol sequence
MAX_SETTINGS = 10_000  # combinations of the solver's options
MAX_WORKERS = 1024  # on this machine


@dataclass
class StartSource:
    """The keys `starts.*`: where the starting points come from, and how many there are."""

    kind: str = "listed"
    count: int | None = None  # None is 100 random or Sobol starts, or all that are listed
    spread: float = 1.0  # decades each way around the model's start, where a bound is infinite
    file: str | None = None  # CSV, Parquet or .npy, for the kind "file"


@dataclass
class ScenarioSource:
    """The keys `scenarios.*`: where the scenarios come from, and how many there are."""

    source: str | None = None  # a file, "sobol" or "grid"; or "table", for one from Python
    count: int | None = None  # None is 100 of a sample, or all of a table


@dataclass
class Cluster:
    """The keys `cluster.*`: the workers that do the runs."""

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
    """Every key of a sweep, with its default."""

    problem: list[str] = field(default_factory=list)
    method: list[str] = field(default_factory=list)
    plugins: list[str] = field(default_factory=list)  # Python files that register methods
    starts: StartSource = field(default_factory=StartSource)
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
        count = math.prod(map(len, self.axes.values()))
        if count > MAX_SETTINGS:
            raise InputError(
                f"the solver's options make {count:,} settings; the limit is {MAX_SETTINGS:,}, "
                "so list fewer values"
            )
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
            raise InputError(
                f"cluster.timeout must be positive, in seconds, not {self.cluster.timeout}"
            )
        if self.out == "":
            raise InputError("out is empty; name a folder")
        as_location(self.out or "")  # refuses a malformed address
        if self.cluster.adapt and (self.cluster.address or not self.cluster.factory):
            raise InputError(
                "cluster.adapt goes with cluster.factory, as in cluster=slurm; "
                "other clusters cannot add and remove workers"
            )


def split_axes(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, list[Any]]]:
    """Separate the solver options that are given as lists, and so are axes of the sweep.

    Returns every option with a single value (for a list, its first), and the lists by name.
    """
    axes = {}
    for name, values in given.items():
        if isinstance(values, Iterable) and not isinstance(values, str | dict):
            axes[name] = [value.item() if hasattr(value, "item") else value for value in values]
            if not axes[name]:
                raise InputError(f"solver.{name} has no values; give it at least one")
    return given | {name: values[0] for name, values in axes.items()}, axes


def _check_count(name: str, value: Any, most: int) -> None:
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if value is not None and not (whole and 1 <= int(value) <= most):
        raise InputError(f"{name} must be a whole number from 1 to {most:,}, not {value!r}")


def expand_problems(names: Iterable[str]) -> list[str]:
    """Return the library problems, with each suite replaced by its members, then the files."""
    names = list(names)
    files = [name for name in names if is_file_name(name)]
    members: dict[str, list[str]] = {}
    for entry in ENTRIES.values():
        members.setdefault(entry.suite, []).append(entry.name)
    members |= {name: [name] for name in [*ENTRIES, *files]}
    return sorted(_expand_names("problem", names, members), key=is_file_name)


def expand_methods(names: Iterable[str]) -> list[str]:
    """Return the methods, with `paper` and `all` written out. Load the plug-ins first."""
    members = {"all": list(BUILT_IN)} | {name: [name] for name in METHODS}
    return _expand_names("method", list(names), members, " (for your own, add plugins=FILE)")


def start_source(name: str) -> StartSource:
    """Interpret `starts=name`, which names either a kind of starts or a file."""
    kinds = group_options("starts", [CONF])
    if name in kinds:
        return StartSource(kind=name)
    if Path(name).suffix or os.path.isfile(os.path.expanduser(name)):
        return StartSource(kind="file", file=name)
    raise InputError(f"unknown starts {name!r}; {nearest(name, kinds)}")


def group_options(group: str, folders: Iterable[Path]) -> list[str]:
    """Return the options of a config group: the names of its YAML files in these folders."""
    return sorted({path.stem for folder in folders for path in (folder / group).glob("*.yaml")})


def _expand_names(
    group: str, names: list[str], members: dict[str, list[str]], hint: str = ""
) -> list[str]:
    """Replace each name by its members, in order and without repeats.

    The group's files in conf/ add further names, such as `paper`, to those of `members`.
    """
    for name in group_options(group, [CONF]):
        parts = yaml.safe_load((CONF / group / f"{name}.yaml").read_bytes())["defaults"]
        members = {name: [member for part in parts for member in members[part]]} | members
    if not names:
        raise InputError(f"no {group} is named; {nearest('', members)}")
    for name in names:
        if not isinstance(name, str) or name not in members:
            raise InputError(f"unknown {group} {name!r}{hint}; {nearest(str(name), members)}")
    return list(dict.fromkeys(member for name in names for member in members[name]))


def load_plugins(paths: Iterable[str | os.PathLike[str]]) -> dict[str, Path]:
    """Run plug-ins, which are Python files that register methods with `@eq.method`.

    Returns the file of each method that they added or replaced. Each call runs the files again.
    An exception in a file becomes an InputError that names the user's line.
    """
    files: dict[str, Path] = {}
    for name in paths:
        path = Path(os.path.expanduser(name))
        if not os.path.isfile(path):
            raise InputError(
                f"the plug-in {str(name)!r} does not exist; give the path of a .py file"
            )
        before = dict(METHODS)
        _, directory = run_file(path)
        for key in [key for key in METHODS if METHODS[key] is not before.get(key)]:
            method, files[key] = METHODS[key], path.resolve()
            if isinstance(method, Outside):
                METHODS[key] = replace(method, function=directory.hosted(method.function))
    return files
