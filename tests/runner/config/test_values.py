"""One grammar of values, for the command line, files, and what is printed."""

import math
import string
from fractions import Fraction

import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

from problems.errors import InputError
from problems.parametric_model import ParametricModel
from runner.config import experiment, parameters, values
from runner.config.compose import settings_from
from runner.config.settings import Settings
from runner.config.syntax import to_yaml

MEANINGS = {
    "[SE, NO]": ["SE", "NO"],
    "[Zürich, R&D, 5%]": ["Zürich", "R&D", "5%"],
    "011": "011",
    "12:00:00": "12:00:00",
    "2024-01-31": "2024-01-31",
    "0x10": "0x10",
    "[yes, on, TRUE, null, ~]": ["yes", "on", True, None, None],
    "[1e-3, 1_000, .5, -2, .inf]": [0.001, 1000, 0.5, -2, math.inf],
    "'1.10'": "1.10",
    '"true"': "true",
    "a,b": ["a", "b"],
    "{2030: 1e-3, NO: [1]}": {2030: 0.001, "NO": [1]},
    "range(0,0.9,0.3)": [0.0, 0.3, 0.6],
    "r${seed}": "r0",
}


def from_file(tmp_path, text):
    (tmp_path / "e.yaml").write_text(text, encoding="utf-8")
    return settings_from({"experiment": str(tmp_path / "e.yaml")})


@pytest.mark.parametrize("group", ["params", "cluster.factory"])
def test_values_mean_the_same_typed_in_a_file_and_printed(tmp_path, group):
    texts = {f"k{i}": text for i, text in enumerate(MEANINGS)}
    typed = settings_from({f"{group}.{key}": text for key, text in texts.items()})
    filed = from_file(tmp_path, f"{group}:\n" + "".join(f"  {k}: {v}\n" for k, v in texts.items()))
    found = typed.params if group == "params" else typed.cluster.factory
    assert repr(list(found.values())) == repr(list(MEANINGS.values()))
    assert repr(filed) == repr(typed)
    assert from_file(tmp_path, to_yaml(typed)) == typed


WORDS = st.from_regex(
    r"[+-]?[0-9_.ex]{1,5}|[a-zA-Zé]{1,3}|[0-9٣]{2}:[0-9٣]{2}",
    fullmatch=True,
    alphabet=string.printable + "é٣",  # or all of Unicode is scanned first
)
SCALARS = WORDS.filter(str.isprintable) | st.sampled_from(["NO", "off", "Null", "nan", "'011'"])
TEXTS = st.recursive(
    SCALARS,
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda texts: f"[{', '.join(texts)}]")
        | inner.map(lambda text: f"{{k: {text}}}")
    ),
    max_leaves=5,
)


@given(TEXTS)
def test_any_value_means_the_same_in_a_file_and_on_the_command_line(text):
    filed = experiment.parse(f"params:\n  a: {text}")["params"]["a"]
    assert repr(filed) == repr(values.read("params.a", text))


@settings(
    max_examples=8, deadline=None, suppress_health_check=[HealthCheck.function_scoped_fixture]
)
@given(st.lists(st.text("1.e_,'\"\\${}[ é\n~#:a") | st.floats(allow_nan=False), max_size=20))
@example(["range(3)", "${seed}", "\\${seed}", "1e-3", "NO", "null", ".inf", "", 1e22, math.inf])
def test_any_printed_value_reads_back(tmp_path, entries):
    chosen = Settings(["billups"], ["auto"], params={"a": entries}, out="1e3/${seed}/${y}")
    assert from_file(tmp_path, to_yaml(chosen)) == chosen


@given(st.integers(-50, 50), st.integers(-30, 30).filter(bool), st.integers(0, 20))
@example(0, 10, 3)
@example(0, 30, 3)
def test_a_range_never_includes_its_end(start, step, count):
    text = f"range({start / 100},{(start + count * step) / 100},{step / 100})"
    expected = [float(Fraction(start + i * step, 100)) for i in range(count)]
    assert values.expanded(values.read("params.a", text)) == expected


def grid(**texts):
    model = ParametricModel("m", lambda version="1.0", zones=("SE",), open=True, a=0, b=0: None)
    chosen = settings_from({f"params.{name}": text for name, text in texts.items()})
    return parameters.grid(chosen.params, model)


@pytest.mark.parametrize("text", [{"version": "1.10"}, {"version": "[a,true]"}, {"zones": "[1]"}])
def test_text_that_reads_as_a_number_must_be_quoted(text):
    with pytest.raises(InputError, match="quote it"):
        grid(**text)


def test_text_stays_text_and_no_is_false_for_a_switch():
    assert grid(version="['1.10',011]", open="no") == [
        {"version": "1.10", "open": False},
        {"version": "011", "open": False},
    ]


def test_a_grid_past_its_limit_is_refused():
    with pytest.raises(InputError, match="1,000,000 combinations"):
        grid(a="range(1000)", b="range(1000)")
