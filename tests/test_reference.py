"""docs/reference.md lists exactly what the code has, and the help texts name every argument.

The names of a table are the `code` in its first column. If a test fails because the code has gained
a name, explain that name on the page, or list it in INTERNAL if users are not meant to use it.
"""

import ast
import doctest
import inspect
import re
from contextlib import suppress
from dataclasses import asdict, is_dataclass
from functools import cache, reduce
from unittest.mock import patch

import pytest
import yaml
from helpers import ROOT

import equisweep as eq
from runner import cli
from runner.analysis.database import VIEWS, Database
from runner.commands import COMMANDS
from runner.commands.common import Parser
from runner.config.compose import KEYS
from runner.config.settings import Settings
from runner.execution.rows import CAUSES
from runner.storage import columns
from solvers.analysis.branches import Branches, Event, Points
from solvers.analysis.calibration import Calibration
from solvers.analysis.scenario_tables import ScenarioResults
from solvers.analysis.sensitivity import Sensitivity
from solvers.checks.finding import Finding
from solvers.figures import KINDS
from solvers.ledger import Iterate
from solvers.methods.newton import REFUSALS
from solvers.methods.outside import View
from solvers.methods.registry import BUILT_IN, GROUPS, METHODS
from solvers.options import PRESETS, Options
from solvers.results import STATUS_NAMES
from solvers.verdict.diagnosis import Cause

PAGE = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
_PIECES = re.split(r"^#+ (.*)\n", PAGE, flags=re.M)
SECTIONS = dict(zip(_PIECES[1::2], _PIECES[2::2], strict=True))

PUBLIC = {f"eq.{name}": getattr(eq, name) for name in eq.__all__}
RETURNED = (eq.Result, eq.Results, eq.Solutions, eq.InputError)  # which users do not construct
CALLED = {title: thing for title, thing in PUBLIC.items() if thing not in RETURNED}
CLASSES = {title: thing for title, thing in PUBLIC.items() if inspect.isclass(thing)}
CLASSES |= {c.__name__: c for c in (Branches, Calibration, Event, Finding, Iterate, Points)}
CLASSES |= {"Sensitivity": Sensitivity, "With scenarios": ScenarioResults}
CLASSES |= {"The problem that a method sees": View}

# Members that have no underscore only because our other modules use them.
INTERNAL = {
    eq.Problem: "blocks box checked_starts division_in_build jacobians labels objection "
    "ordered_value outputs_at "
    "scale surroundings unit values with_data within",
    eq.Block: "bare flat indices names spread titles",
    eq.Result: "answer",
    eq.Results: "answer columns join other_derivatives redone run_keys shown_runs take",
    ScenarioResults: "answer build columns located run_keys shown_runs",
    Sensitivity: "places",
}


def code_in(text):
    return re.findall(r"`([^`]+)`", text)


def table(*titles):
    """Return the other cells of these sections' tables, by each name in the first cell."""
    found = {}
    for title in titles:
        for body in re.findall(r"^\|---.*\n((?:\|.*\n)+)", SECTIONS[title], re.M):
            for line in body.splitlines():
                first, *others = (cell.strip() for cell in line.split("|")[1:-1])
                found |= dict.fromkeys(code_in(first), others)
    return found


def value_in(cell):
    text = cell.strip("`")
    with suppress(ValueError):
        return float(text)
    return yaml.safe_load(text)


def arguments(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def signature(name, function):
    bare = inspect.Signature([p.replace(annotation=p.empty) for p in arguments(function)])
    return name + str(bare).replace("'", '"')


def members(cls):
    """Return a class's own public members, each method with its signature."""
    names = set(vars(cls)) | set(inspect.get_annotations(cls))
    if not is_dataclass(cls):
        nodes = ast.walk(ast.parse(inspect.getsource(cls)))
        stored = (n for n in nodes if isinstance(n, ast.Attribute) and type(n.ctx) is ast.Store)
        names |= {node.attr for node in stored if ast.unparse(node.value) == "self"}
    internal = set(INTERNAL.get(cls, "").split())
    assert internal <= names
    own = {name: getattr(cls, name, None) for name in names - internal if name[0] != "_"}
    return {signature(name, m) if inspect.isfunction(m) else name for name, m in own.items()}


@cache
def tree(path):
    return ast.parse((ROOT / path).read_text(encoding="utf-8"))


def words_passed(paths, *functions):
    """Return the single words that these files pass, as literals, to the named functions."""
    words = set()
    for call in (n for path in paths for n in ast.walk(tree(path)) if isinstance(n, ast.Call)):
        if ast.unparse(call.func).rpartition(".")[2] in functions:
            for given in call.args:
                choices = [given.body, given.orelse] if isinstance(given, ast.IfExp) else [given]
                words |= {c.value for c in choices if isinstance(c, ast.Constant)}
    return {word for word in words if isinstance(word, str) and word.isidentifier()}


def parser_of(command, monkeypatch):
    made = []

    def stop(parser, *_):
        made.append(parser)
        raise SystemExit

    for parse in ("parse_args", "parse_known_args", "parse_intermixed_args"):
        monkeypatch.setattr(Parser, parse, stop)
    with pytest.raises(SystemExit):
        cli.main(command)
    return made[0]


def test_every_public_name_and_command_has_a_section():
    assert {title for title in SECTIONS if title.startswith("eq.")} == set(PUBLIC)
    assert set(re.findall(r"^### equisweep (.*)", PAGE, re.M)) == set(COMMANDS)


@pytest.mark.parametrize("title", CALLED)
def test_the_signature_is_right_and_each_argument_is_explained(title):
    shown, *explained = code_in(SECTIONS[title])
    assert shown == signature(title, CALLED[title])
    known = {*table("Common arguments"), *(text.partition("=")[0] for text in explained)}
    assert {p.name for p in arguments(CALLED[title])} <= known


@pytest.mark.parametrize("title", CLASSES)
def test_the_members_are_listed(title):
    assert set(table(title)) == members(CLASSES[title])


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_flags_are_listed(command, monkeypatch):
    parser = parser_of(command.split(), monkeypatch)
    flags = {flag for action in parser._actions for flag in action.option_strings}
    if command:
        flags -= {"-h", "--help", "-cd", "--config-dir", "-cn", "--config-name"}  # said once
    else:
        flags |= {"-v", "--version"}
    assert {flag.split()[0] for flag in table(f"equisweep {command}".strip())} == flags


def test_the_keys_and_their_defaults():
    groups = yaml.safe_load((ROOT / "conf" / "config.yaml").read_bytes())["defaults"]
    own = [key for key in KEYS if key not in ("axes", "params") and not key.startswith("solver.")]
    defaults = {key: reduce(dict.get, key.split("."), asdict(Settings())) for key in own}
    defaults = {key: None if value in ([], {}) else value for key, value in defaults.items()}
    defaults |= {key: choice for group in groups for key, choice in group.items()}
    defaults |= dict.fromkeys(["params.NAME", "solver.NAME", "scenarios", "experiment"])
    assert {key: value_in(cells[0]) for key, cells in table("Keys").items()} == defaults


def test_the_solver_options_and_their_presets():
    shown = table("Tolerances and limits", "Newton's method", "Escapes")
    assert {name: value_in(cells[0]) for name, cells in shown.items()} == vars(Options())
    printed = {name: value_in(cells[1]) for name, cells in shown.items() if cells[1]}
    assert printed == PRESETS["printed"]


def test_the_methods_and_rungs():
    assert set(table("Methods")) == {*BUILT_IN, *GROUPS}
    assert set(table("Rungs")) == set(re.findall(r"^    (\w+)", str(METHODS["auto"]), re.M))


def test_the_stored_columns():
    assert set(table("Columns of runs")) == {
        *columns.RUNS,
        "param_NAME",
        "solver_NAME",
        "output_NAME",
    }
    assert set(table("Columns of history")) == set(columns.declared("history", "full"))


def test_the_phases_and_reasons():
    paths = [*ROOT.glob("solvers/methods/*.py"), "solvers/ledger.py"]
    phases = words_passed(paths, "record", "retry", "newton")
    assert set(table("Phases")) == phases | {"restart"}
    assert set(table("Reasons")) == words_passed(paths, "end_phase") | set(REFUSALS)


def test_the_views_and_their_columns():
    def is_fixed(name):
        return not re.fullmatch(r"variant|scenario|(param|solver|output)_.*", name)

    assert set(table("Views")) == set(VIEWS)
    with Database(ROOT / "tests" / "runner" / "stored" / "format-2") as database:
        for view, (_, text) in table("Views").items():
            shown = code_in(text.replace("the case", "`problem`"))
            if view in ("runs", "history"):
                shown += columns.declared(view)
            stored = database.columns(view)
            assert set(filter(is_fixed, shown)) == set(filter(is_fixed, stored)), view


def test_the_statuses_causes_and_kinds():
    assert set(table("Statuses")) == {*STATUS_NAMES, *CAUSES} - {"running"}
    assert set(table("Causes")) == {*Cause, *CAUSES.values()}
    assert set(table("Figures")) == {*KINDS, "drivers"}
    for title, module in (("Findings before solving", "model"), ("Notes after solving", "answer")):
        kinds = words_passed([f"solvers/checks/{module}.py"], "Finding", "_finding")
        assert set(table(title)) == kinds


def test_the_exit_codes():
    codes = re.findall(r"return (?:_fail\(.*, )?(\d+)\)?$", inspect.getsource(cli), re.M)
    assert set(table("Exit codes")) == set(codes)


@pytest.mark.parametrize("title", PUBLIC)
def test_the_docstring_names_each_argument_or_field(title):
    thing = PUBLIC[title]
    if thing in RETURNED:
        wanted = {member.partition("(")[0] for member in members(thing)}
    else:
        wanted = {p.name for p in arguments(thing)}
    assert wanted <= set(re.findall(r"`(\w+)", thing.__doc__))


@pytest.mark.parametrize("title", ["eq", *PUBLIC])
def test_the_docstring_has_an_example_that_prints_what_it_shows(title, in_empty_folder):
    text = PUBLIC.get(title, eq).__doc__
    example = doctest.DocTestParser().get_doctest(text, {"eq": eq}, title, None, None)
    with patch.dict(METHODS):
        failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_the_help_explains_each_argument_and_its_examples_suit_any_shell(command, monkeypatch):
    parser = parser_of(command.split(), monkeypatch)
    text = parser.format_help() if command else cli.HELP
    assert not command or all(action.help for action in parser._actions)
    examples = re.findall(r"^  equisweep .*", text.partition("examples:")[2], re.M)
    assert examples
    for example in examples:  # zsh takes unquoted brackets for a pattern of file names
        assert not re.search(r"[][(){}*?$]", re.sub(r'"[^"$]*"', "", example)), example
