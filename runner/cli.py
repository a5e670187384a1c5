"""The command line: picks the command, and turns its errors into one line and an exit code."""

import errno
import io
import os
import stat
import sys
import traceback
import warnings
from importlib import import_module
from typing import Any

from problems.errors import InputError
from problems.tracebacks import is_library
from runner import __version__
from runner.commands import COMMANDS
from runner.errors import SweepError
from runner.locations import redacted

HELP = """\
equisweep: solve mixed complementarity problems, from many starts and with several methods.

usage:
  equisweep [key=value ...]            run a sweep; the same as python -m runner
  equisweep solve MODEL [key=value]    solve one model once, and print the answer
  equisweep check MODEL                look for mistakes in a model, without solving it
  equisweep sensitivity MODEL NAME...  how the solution responds to these parameters
  equisweep calibrate MODEL --free NAME=GUESS --target NAME=VALUE
                                       find the parameters at which the solution meets targets
  equisweep follow MODEL NAME FROM TO  every branch of solutions over a parameter, with a diagram
  equisweep query DIR... SQL           query results, as a table, CSV or JSON
  equisweep report DIR...              write report.html, with figures and tables
  equisweep rerun DIR out=NEW          repeat a folder's runs, and say whether they agree
  equisweep list [plugins=FILE]        show the problems, suites and methods
  equisweep STUB -AMPL                 what Pyomo, AMPL and JuMP call

Each command has its own help, as in equisweep solve --help.

A sweep solves every problem, with every choice of parameters, from every start, with every method,
and stores each run. Its main keys follow, with their defaults; --cfg prints them all.
  problem=hard        a problem or suite from equisweep list, a .py or .nl file, or a list of those
  params.NAME=...     a parameter of the model: a value, a list "params.tax=[0,1]", or a range
                      "params.tax=range(0,3,0.5)", which leaves out its end
                      one entry, which keeps the others: "params.cost[gas]=4"
                      a distribution to sample: "params.tax=interval(0,3)", or any of SciPy's,
                      as in "params.tax=lognorm(0.3)"; scenarios.count=100 is the sample's size
  scenarios=FILE      a table of parameters, solved in one batch; or grid, over the lists in params
  method=auto         a method from equisweep list, a list of them, paper, or all that are built in
  plugins=FILE        Python files that add methods with @eq.method
  starts=listed       the model's own starts; random or sobol, with starts.count=100 and seed=0;
                      a file; or base, to start each scenario from the solution at the defaults
  solver=default      or printed, for the rules of Kanzow's paper; set an option as in
                      solver.tol=1e-8, or give it a list to sweep
  history=scalars     what to store of each iterate; none, or full to add x
  cluster.workers=N   local workers (one per core), or cluster.address=tcp://HOST:8786 for Dask's
  out=DIR             the results (results/<date-time>), or s3://BUCKET/DIR; the same again resumes
  experiment=FILE     a YAML file with any of these keys; the command line wins

Quote an argument that has brackets or parentheses, or the shell may refuse it: "method=[a,b]".
A value means the same here and in a file. Quote text that looks like a number: "params.v='1.10'".
One key may use another: 'out=results/r${seed}'.

flags:
  -c, --cfg                print every key with its value, and stop
  --dry-run                print the number of runs and chunks and the disk space, and stop
  -m, --multirun           one sweep per combination of comma-separated values
  -cd, --config-dir DIR    a folder with your own configs and options, such as solver/tight.yaml
  -cn, --config-name NAME  start from NAME.yaml in that folder (config.yaml, if it has one)
  -h, --help               show this text
  -v, --version            show the version

examples:
  equisweep "problem=[billups,colvdual]" method=all starts=random starts.count=1000 out=results/a
  equisweep problem=market.py "params.tax=lognorm(0.3)" scenarios.count=256 out=results/tax
  equisweep report results/tax

A sweep exits 0 once every run is stored, solved or not, 1 if the cluster or the disk failed, and 2
for bad input. docs/reference.md explains every key, option, column and status.
"""


def main(arguments: list[str] | None = None) -> int:
    """Exit codes: 0 done, 1 not solved or stopped, 2 bad input, 70 our bug, 130 interrupted."""
    arguments = sys.argv[1:] if arguments is None else arguments
    if isinstance(sys.stdout, io.TextIOWrapper):  # printing a name must not fail in any locale
        encoding = None if sys.stdout.isatty() or "-AMPL" in arguments else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _warn
            code = _dispatch(arguments)
        sys.stdout.flush()
        return code
    except KeyboardInterrupt as stop:
        return _fail(stop, "interrupted", 130)
    except SweepError as error:
        return _fail(error, str(error), 1)
    except InputError as error:
        return _fail(error, str(error), 2)
    except Exception as error:
        if _is_closed_pipe(error):  # the reader, such as `head`, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        if isinstance(error, OSError) and error.errno:
            if error.filename is None:  # such as a full disk
                return _fail(error, str(error), 1)
            if not is_library(str(error.filename)):
                return _fail(error, str(error), 2)
        traceback.print_exc()
        advice = "please report it, with the command and the lines above"
        print(
            f"equisweep: this is a bug in equisweep, not in your input; {advice}", file=sys.stderr
        )
        return 70


def _dispatch(arguments: list[str]) -> int:
    if arguments[:1] in (["-v"], ["--version"]):
        print(f"equisweep {__version__}")
        return 0
    if "-AMPL" in arguments:
        module, function = "ampl", "main"
    elif arguments and arguments[0] in COMMANDS:
        module, function = COMMANDS[arguments[0]]
        arguments = arguments[1:]
    elif {"-h", "--help"} & set(arguments) or arguments == ["help"]:
        print(HELP, end="")
        return 0
    else:
        module, function = "sweep", "main"
    command = getattr(import_module(f"runner.commands.{module}"), function)
    return int(command(arguments))


def _is_closed_pipe(error: Exception) -> bool:
    """Windows reports a write to a closed pipe as an invalid argument."""
    if sys.platform == "win32" and isinstance(error, OSError) and error.errno == errno.EINVAL:
        return error.filename is None and stat.S_ISFIFO(os.fstat(sys.stdout.fileno()).st_mode)
    return isinstance(error, BrokenPipeError)


def _warn(
    message: Any, category: type[Warning], filename: str, lineno: int, *_: Any, **__: Any
) -> None:
    """Print a warning as one line, with its file and line only if those are the user's."""
    where = "" if is_library(filename) else f" ({os.path.basename(filename)}, line {lineno})"
    print(f"warning: {message}{where}", file=sys.stderr)


def _fail(error: BaseException, message: str, code: int) -> int:
    """Print the message and the error's notes, with any secret keys hidden, and return `code`."""
    lines = [f"equisweep: {message}", *getattr(error, "__notes__", ())]
    print(redacted("\n".join(lines)), file=sys.stderr)
    return code
