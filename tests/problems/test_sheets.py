"""A table of scenarios as people save it."""

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from problems import InputError, Problem
from problems.loading import load_model
from problems.scenarios import make_scenarios


def model(tax=0.0, firms=2, label="a", open=True):
    return Problem(lambda x: x - tax, [1.0])


def read(path):
    _, table, _ = make_scenarios(load_model(model), path, {})
    return table.labels(), [table.row(i) for i in range(len(table))]


@given(
    taxes=st.lists(st.integers(-99, 99).map(lambda i: i + 0.25), min_size=1, max_size=5),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", "\t,"]),
    title=st.sampled_from(["", "Policies, 2030\n\n"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    end=st.sampled_from(["\n", "\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_way_of_saving_reads_the_same(
    tmp_path_factory, taxes, marks, title, case, end, encoding
):
    lines = [map(case, ["scenario", "tax", "firms"])]
    lines += [[f"0{i}", str(tax).replace(".", marks[1]), str(i)] for i, tax in enumerate(taxes)]
    path = tmp_path_factory.getbasetemp() / "saved.csv"
    path.write_bytes((title + end.join(map(marks[0].join, lines))).encode(encoding))
    names, rows = read(path)
    assert names == [f"0{i}" for i in range(len(taxes))]
    assert rows == [{"tax": tax, "firms": i} for i, tax in enumerate(taxes)]
    assert type(rows[0]["firms"]) is int


def test_the_formats_agree(tmp_path):
    frame = pd.DataFrame({"tax": [0.5, None], "label": ["NO", "011"], "open": [True, False]})
    frame.to_csv(tmp_path / "a.csv")
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", startrow=2, index=False)
    rows = [{"tax": 0.5, "label": "NO", "open": True}, {"tax": 0, "label": "011", "open": False}]
    for source in (frame, *tmp_path.iterdir()):
        assert read(source) == (["1", "2"], rows)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("tax,frims\n1,2\n", "did you mean 'firms'"),
        ("tax,TAX\n1,2\n", "two columns"),
        ("tax\n1\nlow\n", "line 3"),
        ("scenario,tax\na,1\na,2\n", "two scenarios are named 'a'"),
        ("tax\n", "no scenarios"),
        ("1," * 3_000_000, "cannot read"),
    ],
    ids=range(6),
)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, text, words):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=words):
        read(tmp_path / "a.csv")
