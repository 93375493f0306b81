import datetime as dt

import fode_inference as fi
import numpy as np
import openpyxl
import pandas as pd
import pytest
from fode_inference._tables.table import as_csv
from hypothesis import given, settings
from hypothesis import strategies as st

YEARS, HARE, LYNX = [1900, 1901, 1902, 1903], [30.5, 1247.25, np.nan, 7], [4, 6.1, 9.8, 3]
CLEAN = "year,hare,lynx\n1900,30.5,4\n1901,1247.25,6.1\n1902,NA,9.8\n1903,7,3\n"
BODY = CLEAN.partition("\n")[2]


def assert_clean(table):
    assert table.times.tolist() == YEARS
    assert len(table.series) == 2
    np.testing.assert_array_equal(table.series[table.header("hare")], HARE)
    np.testing.assert_array_equal(table.series[table.header("lynx")], LYNX)


FORMS = {
    "clean": CLEAN,
    "bom and crlf": CLEAN.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": CLEAN.replace("\n", "\r"),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "accents in cp1252": CLEAN.replace("year,hare", "Año, Hâre ").encode("cp1252"),
    "aligned": CLEAN.replace(",", "   "),
    "bars": CLEAN.replace(",", " | "),
    "german": (
        "Jahr;HARE;Lynx\n1900;30,5;4\n1901;1.247,25;6,1\n1902;;9,8\n1903;7;3\n"
        "Summe;1.284,75;22,9\n;;\n"
    ),
    "french": (
        "sep=;\nannée;hare;lynx\n1900;30,5;4\n1901;1\u202f247,25;6,1\n1902;n.d.;9,8\n1903;7;3\n"
    ),
    "quoted thousands": CLEAN.replace("1247.25", '"1,247.25"'),
    "titles": "Pelts, 1900 to 1903\nMade,2020\n\n# remark\n,counts,\n"
    + CLEAN
    + "\nTotal,1284.75,22.9\nSource: us\n",
    "bare total": CLEAN + ",1284.75,22.9\n",
    "units row": "year,hare,lynx\n(yr),(1000s),(1000s)\n" + BODY,
    "comment header": "# year hare lynx\n" + BODY.replace(",", "\t"),
    "trailing separators": "year,hare,lynx\n" + BODY.replace("\n", ",\n"),
    "write.csv": '"","year","hare","lynx"\n'
    + "".join(f'"{i}",{r}\n' for i, r in enumerate(BODY.split(), 1)),
    "write.table": '"year" "hare" "lynx"\n'
    + "".join(f'"{i}" {r.replace(",", " ")}\n' for i, r in enumerate(BODY.split(), 1)),
    "shuffled": (
        "lynx,note,year,hare\n3,wet,1903,7\n4,,1900,30.5\n9.8,dry,1902,-999\n6.1,,1901,1247.25\n"
    ),
    "long": "species,year,n\n"
    + "".join(f"hare,{y},{h}\nlynx,{y},{x}\n" for y, h, x in zip(YEARS, HARE, LYNX, strict=True)),
    "turned": "species,1900,1901,1902,1903,\nhare,30.5,1247.25,NA,7,\nlynx,4,6.1,9.8,3,\n".replace(
        ",\n", "\n"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for row in [
        ["Pelts"],
        [],
        ["year", "hare", "lynx"],
        *zip(YEARS, [30.5, 1247.25, None, "7"], LYNX, strict=True),
    ]:
        book.active.append(row)
    book.save(path := tmp_path / "pelts.xlsx")
    assert_clean(fi.read_table(path))
    book.copy_worksheet(book.active)
    book.save(path)
    with pytest.raises(ValueError, match="--sheet"):
        fi.read_table(path)
    assert_clean(fi.read_table(path, sheet="Sheet"))
    book.active["XFD1000000"] = 1
    book.save(path)
    with pytest.raises(ValueError, match="limits"):
        fi.read_table(path)


def test_data_frames():
    frame = pd.DataFrame({"year": YEARS, "hare": pd.array(HARE, "Float64"), "lynx": LYNX})
    for form in (frame, frame.set_index("year"), frame.iloc[::-1], frame.melt("year")):
        assert_clean(fi.read_table(form))
    dated = frame.drop(columns="year").set_index(pd.date_range("2020-01-01", periods=4, freq="12h"))
    assert fi.read_table(dated).times.tolist() == [0, 0.5, 1, 1.5]


def test_no_header(read):
    table = read(BODY)
    assert (table.times.tolist(), list(table.series)) == (YEARS, ["column_2", "column_3"])


def test_group_labels_tell_equal_names_apart(read):
    table = read(",north,,south,\nday,S,I,S,I\n0,1,2,3,4\n1,5,6,7,8\n")
    assert list(table.series) == ["north S", "north I", "south S", "south I"]


@pytest.mark.parametrize(
    "dates",
    [
        "2020-03-04 2020-03-14",
        "4.3.2020 14.3.2020",
        "20200304 20200314",
        "3/4/20 3/14/20",
        "04/03/2020 14/03/2020",
        "4-Mar-2020 14-Mar-2020",
        "2020-03-04T01:00+01:00 2020-03-14T00:00Z",
    ],
)
def test_dates(read, dates):
    table = read("date,n\n{},1\n{},2\n".format(*dates.split()))
    assert (table.start, table.times.tolist()) == (dt.datetime(2020, 3, 4), [0, 10])


@pytest.mark.parametrize(
    ("text", "flag", "option", "expected"),
    [
        ("day;n\n1;1.234\n2;987\n", "--decimal", {"decimal": ","}, [1, 2, 1234, 987]),
        ("date,n\n3/4/2020,1\n5/4/2020,2\n", "--date-order", {"date_order": "mdy"}, [0, 61, 1, 2]),
        ("a,b\n1,10\n2,20\n3,30\n", "--time", {"time": "b"}, [10, 20, 30, 1, 2, 3]),
        ("day,n\n1,5\n2,lost\n3,7\n", "--missing", {"missing": ["lost"]}, [1, 2, 3, 5, np.nan, 7]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, text, flag, option, expected):
    with pytest.raises(ValueError, match=flag):
        read(text)
    table = read(text, **option)
    np.testing.assert_array_equal(np.concatenate([table.times, *table.series.values()]), expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("1900", "19oo"), "Row 2 .*'19oo'"),
        (CLEAN.replace("1903", "19o3"), "Row 5 .*'19o3'"),
        (CLEAN.replace("1901", ""), "Row 3 has values"),
        (CLEAN.replace("30.5", "3o.5"), "Row 2, column 'hare'"),
        (CLEAN.replace("30.5", "30,5"), "Row 2 has 4 cells"),
        (CLEAN.replace(",NA", "").replace(",", " "), "Row 4 has 2 cells"),
        (CLEAN.replace("lynx", "hare"), "Two columns"),
        ("", "Found no table"),
        ("date,hare\nJan 15,1\nFeb 05,2\n", "lacks its year"),
        ("date,hare\n21/02/65,1\n14/02/71,2\n", "century"),
        ("year,hare\n2001-02,1\n2002-03,2\n", "season"),
        (b"\x89PNG\0\0\0\rIHDR" + bytes(range(256)), "neither a text table"),
        ("t,n\n" + "1,2\n" * 200_001, "limits"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_nothing_is_dropped_or_shifted_in_silence(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text).header("hare")


@settings(max_examples=60)
@given(
    st.lists(
        st.tuples(st.none() | st.integers(-(10**9), 10**9), st.integers(0, 10**7)),
        min_size=3,
        max_size=8,
    ),
    st.sampled_from([";", "\t", "|"]),
    st.sampled_from([".,", ",.", ", ", ".'"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["\n", "\r\n", "\r"]),
)
def test_random_tables_survive_their_spelling(
    tmp_path_factory, rows, separator, marks, encoding, end
):
    def spelt(cents):
        return (
            "NA" if cents is None else f"{cents / 100:,.2f}".translate(str.maketrans(".,", marks))
        )

    rows = [(1, 1), *rows]
    lines = [
        ["é", "Time (h)", "b"],
        *([spelt(a), str(i), spelt(b)] for i, (a, b) in enumerate(rows)),
    ]
    path = tmp_path_factory.mktemp("random") / "table.txt"
    path.write_bytes(end.join(map(separator.join, lines)).encode(encoding))
    table = fi.read_table(path)
    np.testing.assert_array_equal(
        np.c_[table.series["é"], table.series["b"]], np.array(rows, float) / 100
    )
    path.write_text(as_csv(table), encoding="utf-8")
    np.testing.assert_equal(fi.read_table(path).series, table.series)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*'123,,,;\n\n\t ."#-/e', "t", "year", "NA", "2020-01-02"]), max_size=40
    )
)
def test_any_text_is_a_table_or_a_value_error(tmp_path_factory, pieces):
    path = tmp_path_factory.getbasetemp() / "noise.csv"
    path.write_text("".join(pieces))
    try:
        table = fi.read_table(path)
    except ValueError as error:
        assert str(error).startswith("noise.csv: ")
    else:
        assert np.all(np.diff(table.times) >= 0)


def test_numbers_behind_a_comment_mark_are_left_out_aloud(read):
    assert "begin like comments, from row 3" in " ".join(read(CLEAN.replace("1901", "#1901")).notes)
