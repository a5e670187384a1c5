import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from problems.errors import InputError
from runner.starts import open_table

NAMES = ("price", "flow[a,b]")
EXPECTED = [[1.5, -2], [1200.25, 4e-3]]


def starts(tmp_path, content, names=NAMES):
    path = tmp_path / "starts.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return open_table(path).rows(names).tolist()


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n1200.25,4e-3",
        "1,5;-2\r\n1200,25;0,004\r\n",
        "\ufeffFLOW[A, B];Price\r\n-2;1,5\r\n;\r\n4,0E-03;1.200,25\r\n",
        "price,flow[a,b]\n1.5,-2\n1200.25,.004\n",
        'My starts, 2024\n\nprice,"flow[a,b]",\n1.5,\u22122,\n"1,200.25",0.004,\n',
        'price,"flow[a,b]"\n"1,5",-2\n"1200,25","0,004"\n',
        ',price,"flow[a,b]",note\n0,1.5,-2,first\n1,1200.25,0.004,second\n',
        "sep=;\nprice;flow[a,b]\n1.5;-2\n1200.25;0.004\n",
        "price\tflow[a,b]\n1,5\t-2\n1200,25\t0,004\n".encode("utf-16"),
        "# price flow[a,b]\n1.5e+00  -2\n# a remark\n1200.25 0.004\n",
        "Départs\n1.5,-2\r1200.25,0.004\r".encode("cp1252"),
    ],
)
def test_a_file_as_people_save_it_reads_the_same(tmp_path, content):
    assert starts(tmp_path, content) == EXPECTED


def test_one_variable_with_decimal_commas(tmp_path):
    assert (
        starts(tmp_path, "X\n1,5\n2\n", ("x",))
        == starts(tmp_path, "1,5\n2\n", ("x",))
        == [[1.5], [2]]
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("prise;flow[a,b]\n1;2\n", "no column is named 'price'.*'prise'"),
        ("price;PRICE;flow[a,b]\n1;2;3\n", "two columns"),
        ("1;2\n3\n4;5\n6;7\n", "line 2 has 1 values"),
        ("1,2,3\n", "line 1 has 3 values, for 2 variables"),
        ("1,2\n#DIV/0!,4\n", "line 2: '#DIV/0!' is not a number"),
        ("oops,2\n3,4\n", "line 1: 'oops' is not a number"),
        ("1,200;2\n", "decimals or thousands"),
        ("1,5;2.5\n", "mixes decimal points and decimal commas"),
        ("1,nan\n", "must be finite"),
        ("", "holds no starts"),
        (b"PK\x03\x04", "save it as CSV"),
    ],
)
def test_a_bad_or_ambiguous_file_names_the_cause(tmp_path, content, words):
    with pytest.raises(InputError, match=words):
        starts(tmp_path, content)


def test_parquet_and_npy(tmp_path):
    pd.DataFrame(EXPECTED, columns=["Price", NAMES[1]]).iloc[:, ::-1].to_parquet(
        tmp_path / "a.parquet"
    )
    pd.DataFrame({"x": EXPECTED}).to_parquet(tmp_path / "b.parquet")
    np.save(tmp_path / "c.npy", EXPECTED)
    for name in ("a.parquet", "b.parquet", "c.npy"):
        assert open_table(tmp_path / name).rows(NAMES).tolist() == EXPECTED
        (tmp_path / name).write_bytes((tmp_path / name).read_bytes()[:-9])
        with pytest.raises(InputError, match=name):
            open_table(tmp_path / name).rows(NAMES)


reusing = settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
finite = st.floats(allow_nan=False, allow_infinity=False)


@reusing
@given(st.lists(st.tuples(finite, finite), max_size=4), st.sampled_from([",.", ";,", "\t,", ";."]))
def test_numbers_survive_any_dialect(tmp_path, rows, dialect):
    rows = [[0.5, 1.0], *map(list, rows)]
    lines = [dialect[0].join(repr(v).replace(".", dialect[1]) for v in row) for row in rows]
    assert starts(tmp_path, "\n".join(lines)) == rows


@reusing
@given(st.text('price1.,; \t"\n#-[e', max_size=8), st.integers(0, 1))
def test_a_damaged_value_is_refused_or_leaves_the_other_rows_as_they_are(tmp_path, text, column):
    damaged = ";".join(text if i == column else "5" for i in range(2))
    try:
        found = starts(tmp_path, f"price;flow[a,b]\n1;2\n3;4\n{damaged}\n6;7\n8;9\n")
    except InputError as error:
        assert "line " in str(error)
    else:
        assert found[:2] + found[-2:] == [[1, 2], [3, 4], [6, 7], [8, 9]]


@reusing
@given(
    st.text("aäéßøŠ€", min_size=1, max_size=3),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_a_tiny_file_matches_its_names_in_any_encoding(tmp_path, name, encoding):
    text = "\ufeff" * (encoding == "utf-16-be") + f"y;x{name}\n1;2"
    assert starts(tmp_path, text.encode(encoding), (f"x{name}", "y")) == [[2, 1]]
