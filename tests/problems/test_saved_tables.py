"""Tables as pandas, R and spreadsheet programs save them mean what their author meant."""

import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from problems import InputError, Problem
from problems.files import sheets
from problems.loading import load_model
from problems.scenarios import make_scenarios
from runner.starts import open_table

SAVERS = {
    "commas.csv": lambda frame, path: frame.to_csv(path),
    "german.csv": lambda frame, path: frame.to_csv(path, sep=";", decimal=","),
    "tabs.csv": lambda frame, path: frame.to_csv(path, sep="\t", na_rep="NaN"),
    "book.xlsx": lambda frame, path: frame.to_excel(path, engine="openpyxl"),
    "table.parquet": lambda frame, path: frame.to_parquet(path),
}


def firm(tax=7.0, fee=9.0):
    return Problem(lambda x: x - tax - fee, [1.0])


def exporter(tax=7.0, country="DE"):
    return Problem(lambda x: x - tax, [1.0])


def read(source, model=firm):
    """Return each scenario's values by its name."""
    _, table, _ = make_scenarios(load_model(model), source, {})
    return {name: tuple(table.row(i).values()) for i, name in enumerate(table.labels())}


def csv(tmp_path, text):
    (tmp_path / "a.csv").write_text(text, encoding="utf-8")
    return tmp_path / "a.csv"


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def saved(tmp_path, book, *replacements):
    """Save a workbook, and then replace patterns in its XML."""
    book.save(path := tmp_path / "a.xlsx")
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            for pattern, new in replacements:
                content = re.sub(pattern, new, content)
            archive.writestr(name, content)
    return path


@pytest.mark.parametrize("seed", range(14))
def test_a_saved_frame_reads_as_the_frame_does(tmp_path, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 6))
    tax, fee = np.sort(rng.integers(-2, 2, size)) + 0.25, rng.normal(0, 1e3, size).round(2)
    fee[rng.random(size) < 0.3] = np.nan
    words, numbers = [f"case {i}" for i in range(size)], [str(i + 1) for i in range(size)]
    pairs = [("reform", 2030 + i) for i in range(size)]
    plain = pd.DataFrame({"tax": tax, "fee": fee})
    frame, names = [
        (plain, numbers),
        (plain.set_axis(words), words),
        (plain.set_axis(pd.Index(words, name="policy")), words),
        (plain.set_axis(pd.MultiIndex.from_tuples(pairs)), list(map(str, pairs))),
        (plain.assign(scenario=words).set_index(["tax", "scenario"]), words),
        (plain.assign(policy=words).set_index(["policy", "tax"]), words),
        (plain.set_index("tax"), numbers),
    ][seed % 7]
    expected = dict(zip(names, zip(tax, np.nan_to_num(fee, nan=9.0), strict=True), strict=True))
    assert read(frame) == expected
    for name, save in SAVERS.items():
        save(frame, tmp_path / name)
        assert read(tmp_path / name) == expected, name


@pytest.mark.parametrize("name", SAVERS)
def test_evenly_spaced_whole_numbers_in_an_index_are_kept(tmp_path, name):
    frame = pd.DataFrame({"fee": [0.5, 1.5]}, index=pd.RangeIndex(2030, 2050, 10))
    SAVERS[name](frame, tmp_path / name)
    assert read(tmp_path / name) == {"2030": (0.5,), "2040": (1.5,)}
    SAVERS[name](frame.set_axis(pd.RangeIndex(2, name="tax")), tmp_path / name)
    assert read(tmp_path / name) == {"1": (0, 0.5), "2": (1, 1.5)}


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("columns", [None, ["x", "y"]])
def test_a_saved_frame_of_starts_gains_no_row_or_column(tmp_path, name, columns):
    SAVERS[name](pd.DataFrame([[0.5, 2], [3, 4.25]], columns=columns), tmp_path / name)
    assert open_table(tmp_path / name).rows(("x", "y")).tolist() == [[0.5, 2], [3, 4.25]]


def test_the_numbers_of_the_columns_are_no_start(tmp_path):
    with pytest.warns(UserWarning, match="number the columns"):
        starts = open_table(csv(tmp_path, "0,1\n0.5,2.0\n")).rows(("x", "y"))
    assert starts.tolist() == [[0.5, 2]]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("tax;fee\n1.200;0,5\n", {"1": (1200, 0.5)}),
        ("tax;fee\n1.200;0.5\n", {"1": (1.2, 0.5)}),
        ("tax,fee\n1.200,3\n", {"1": (1.2, 3)}),
        ("tax\tfee\n1.125\t3\n", {"1": (1.125, 3)}),
        ('tax\n1\n""\n\n2\n', {"1": (1,), "2": (7,), "3": (2,)}),
        ("tax,fee\nNA,nan\n", {"1": (7, 9)}),
        ('"";"tax";"fee"\n"1";0,5;NA\n"2";1e-04;2\n', {"1": (0.5, 9), "2": (1e-4, 2)}),
        ('"tax" "fee"\n"low" 0.5 1\n"high" NA 2\n', {"low": (0.5, 1), "high": (7, 2)}),
        (",Unnamed: 0,tax\n0,low,1\n1,high,2\n", {"low": (1,), "high": (2,)}),
        ("scenario,tax\nno,0\nhalf,1\ntotal,2\n", {"no": (0,), "half": (1,), "total": (2,)}),
        ("scenario,tax\na,1\nb,2\nboth,3\n", {"a": (1,), "b": (2,), "both": (3,)}),
    ],
)
def test_a_plain_meaning_is_used(tmp_path, text, expected):
    assert read(csv(tmp_path, text)) == expected


def test_an_accent_that_is_stored_apart_is_the_same_letter(tmp_path):
    path = csv(tmp_path, "country\nPeru\u0301\n")
    assert read(path, exporter) == {"1": ("Per\u00fa",)}


def test_namibia_is_not_a_missing_value(tmp_path):
    assert read(csv(tmp_path, "tax,country\n1,NA\n"), exporter) == {"1": (1, "NA")}
    from_r = csv(tmp_path, '"tax","country"\n1,"NA"\n2,NA\n')
    assert read(from_r, exporter) == {"1": (1, "NA"), "2": (2, "DE")}


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("scenario;tax\na;800\nb;1.200\n", "line 3: the point in '1.200'"),
        ("tax\tfee\n25.000\t1,200\n", "line 2: the comma in '1,200'"),
        ("tax,\n5,1\n6,2\n7,3\n", "line 2: '1' is in column 2, which has no title"),
        (",tax\n0.5,1\n", "line 2: '0.5' is in column 1"),
        (",tax,fee\n,2030,2030\nlow,1,2\n", "column 1, which has no title"),
        ("scenario,tax,fee\na,1,1\nb,3,2\nTotal,4,1.5\n", "line 4: the row 'Total'"),
        ("scenario,tax\na,1\nb,3\n,4\n", "line 4: the row without a name"),
        ("contry,tax\nFR,1\n", "did you mean 'country'"),
    ],
)
def test_a_doubtful_cell_is_named(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read(csv(tmp_path, text), exporter if "contry" in text else firm)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("scenario,tax\n1,0.5\n2,2\nTotal,2.5\n", "line 4 holds totals"),
        ("scenario,tax\n1,0.5\n2,2\nTotal,2.5\nSource: ours,\n", "line 4 .* notes below"),
        ("scenario;tax\n1;0,5\n2;2\nSumme;2,5\n", "line 4 holds totals"),
        ("tax,\n0.5,as in 2020\n2,\n", "ignoring column 2"),
        (",tax\n0,0.5\n0,2\n", "ignoring the labels in column 1"),
    ],
)
def test_what_is_left_out_is_reported(tmp_path, text, words):
    with pytest.warns(UserWarning, match=words):
        assert read(csv(tmp_path, text)) == {"1": (0.5,), "2": (2,)}


def test_a_merged_cell_holds_for_its_range(tmp_path):
    book = workbook(["Reforms"], ["scenario", "tax", "fee"], ["a", 1], ["b"], ["c", 2, 3])
    book.active.merge_cells("A1:C1")
    book.active.merge_cells("B3:C4")
    assert read(saved(tmp_path, book)) == {"a": (1, 1), "b": (1, 1), "c": (2, 3)}


def test_hidden_sheets_are_passed_over_and_hidden_rows_are_read(tmp_path):
    book = workbook(["tax"], [1])
    book.active.sheet_state = "hidden"
    shown = book.active = book.create_sheet()
    for row in (["tax"], [2], [3]):
        shown.append(row)
    shown.row_dimensions[3].hidden = True
    with pytest.warns(UserWarning, match="hidden rows are read too, such as 3"):
        assert read(saved(tmp_path, book)) == {"1": (2,), "2": (3,)}


def test_a_formula_counts_only_once_it_is_calculated(tmp_path):
    book = workbook(["tax", "fee"], [3, "=A2-3"])
    cell, calculated = r'<c r="B2".*?</c>', (' fullCalcOnLoad="1"', "")
    zero = (cell, '<c r="B2"><f>A2-3</f><v>0</v></c>')
    empty_text = (cell, '<c r="B2" t="str"><f>""</f><v></v></c>')
    assert read(saved(tmp_path, book, zero, calculated)) == {"1": (3, 0)}
    assert read(saved(tmp_path, book, empty_text, calculated)) == {"1": (3, 9)}
    for replacements in ([], [zero]):
        with pytest.raises(InputError, match="cell B2 has no value"):
            read(path := saved(tmp_path, book, *replacements))
    assert open_table(path).rows(("tax",)).tolist() == [[3]]  # which does not need that cell


def test_an_error_in_a_cell_is_no_text(tmp_path):
    with pytest.raises(InputError, match="cell B2 holds the error #N/A"):
        read(saved(tmp_path, workbook(["tax", "country"], [1, "#N/A"])), exporter)


@pytest.mark.parametrize("formula", ["=SUM(A2:A3)", "=SUBTOTAL(109,A2:A3)"])
def test_a_formula_for_the_total_is_no_scenario(tmp_path, formula):
    with pytest.warns(UserWarning, match="line 4 holds totals"):
        assert read(saved(tmp_path, workbook(["tax"], [1], [2], [formula]))) == {
            "1": (1,),
            "2": (2,),
        }


def test_nan_in_parquet_keeps_the_default(tmp_path):
    pq.write_table(pa.table({"tax": [1.0, np.nan]}), tmp_path / "a.parquet")
    assert read(tmp_path / "a.parquet") == {"1": (1,), "2": (7,)}


def test_a_parquet_file_past_the_limit_is_refused_unread(tmp_path, monkeypatch):
    pq.write_table(pa.table({"tax": np.zeros(200_000)}), tmp_path / "a.parquet")
    monkeypatch.setattr(sheets, "MAX_BYTES", 2**20)
    monkeypatch.delattr(pq.ParquetFile, "read")
    with pytest.raises(InputError, match="200,000 rows unpack to more than 1 MB"):
        read(tmp_path / "a.parquet")


def test_a_point_between_tabs_marks_decimals_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 2: the point in '1.200' is read as a decimal"):
        assert read(csv(tmp_path, "tax\tfee\n1.200\t3.000\n")) == {"1": (1.2, 3)}
