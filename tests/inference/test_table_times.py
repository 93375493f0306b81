"""Times as tables have them: across the header, in parts, elapsed, or one for each series."""

import datetime as dt
import json

import fode_inference as fi
import numpy as np
import openpyxl
import pandas as pd
import pytest
from fode_inference._study.preparation.prepare import prepare


def lists(table):
    return {
        name: [None if x != x else x for x in own.tolist()] for name, own in table.series.items()
    }


@pytest.mark.parametrize(
    ("header", "name", "times"),
    [
        ("1990,1991,1993", "year", [1990, 1991, 1993]),
        ("X1990,X1991,X1993", "year", [1990, 1991, 1993]),
        ("1990 [YR1990],1991 [YR1991],1993 [YR1993]", "year", [1990, 1991, 1993]),
        ("3/30/21,3/31/21,4/2/21", "date", [0, 1, 3]),
        ("X3.30.21,X3.31.21,X4.2.21", "date", [0, 1, 3]),
        ("2021-W05,2021-W06,2021-W08", "date", [0, 7, 21]),
    ],
)
def test_times_across_the_header(read, header, name, times):
    table = read(
        f"id,region,site,lat,{header},remark\n7,,Ayr,55.4,4,NULL,9,\n8,N,Wick,58.4,1,2,3,ok\n"
    )
    assert (table.time_name, table.times.tolist()) == (name, times)
    assert lists(table) == {"Ayr": [4, None, 9], "Wick": [1, 2, 3]}


ACROSS = (
    "Species,Jar,Temp,1.2.21,2.2.21,3.2.21\nA,j1,18,5,6,7\nB,j1,18,1,2,3\n"
    "A,j2,24,8,9,10\nB,j2,24,4,4,5\n"
)


def test_rows_under_a_header_of_dates_can_be_series_of_replicates(read):
    with pytest.raises(ValueError, match="--date-order"):
        read(ACROSS)
    assert list(read(ACROSS, date_order="dmy").series) == ["A, j1", "B, j1", "A, j2", "B, j2"]
    table = read(ACROSS, date_order="mdy", group="Jar")
    assert table.times.tolist() == [0, 0, 31, 31, 59, 59]
    assert lists(table) == {"Temp": [18, 24] * 3, "A": [5, 8, 6, 9, 7, 10], "B": [1, 4, 2, 4, 3, 5]}
    one = read(ACROSS, date_order="dmy", where=["Jar=j2", "Species=A"], from_="2.2.21")
    assert (one.start, lists(one)) == (dt.datetime(2021, 2, 2), {"A": [9, 10]})


@pytest.mark.parametrize("first", ["day", "week", "t"])
def test_numbered_replicates_are_no_header_of_times(read, first):
    table = read(f"{first},2018,2019,2020\n1,5,6,7\n2,8,9,10\n3,9,9,11\n")
    assert (table.time_name, list(table.series)) == (first, ["2018", "2019", "2020"])


@pytest.mark.parametrize(
    ("header", "cells", "options", "start", "days"),
    [
        ("YEAR,WEEK", "2020,52 2020,53 2021,1", {}, (2020, 12, 21), [0, 7, 14]),
        (
            "MMWR Year,MMWR Week",
            "2014,52 2014,53 2015,1",
            {"weeks": "us"},
            (2014, 12, 21),
            [0, 7, 14],
        ),
        ("Month,Year", "Nov,2019 December,2019 jan,2020", {}, (2019, 11, 1), [0, 30, 61]),
        ("year,quarter", "2019,Q4 2020,Q1 2020,2", {}, (2019, 10, 1), [0, 92, 183]),
        ("year,month,day", "2019,12,30 2020,1,1 2020,1,5", {}, (2019, 12, 30), [0, 2, 6]),
        ("year,doy", "2019,364 2020,1 2020,5", {}, (2019, 12, 30), [0, 2, 6]),
        (
            "date,time",
            "2020-01-01,18:00 2020-01-02,6:00 2020-01-03,0:00",
            {},
            (2020, 1, 1, 18),
            [0, 0.5, 1.25],
        ),
        ("when", "2020-W53 2021-W01 2021-W05", {}, (2020, 12, 28), [0, 7, 35]),
        ("year_week", "2020-53 2021-01 2021-05", {}, (2020, 12, 28), [0, 7, 35]),
        ("yearweek", "202053 202101 202105", {}, (2020, 12, 28), [0, 7, 35]),
        ("month", "2021-01 2021-02 2021-03", {}, (2021, 1, 1), [0, 31, 59]),
        ("period", "2020Q4 2021-Q1 2021Q2", {}, (2020, 10, 1), [0, 92, 182]),
        (
            "year,week,date",
            "2021,1,2021-01-05 2021,2,2021-01-12 2021,3,2021-01-20",
            {},
            (2021, 1, 5),
            [0, 7, 15],
        ),
    ],
)
def test_a_date_in_parts(read, header, cells, options, start, days):
    text = f"{header},n\n" + "".join(f"{row},{n}\n" for n, row in enumerate(cells.split(), 5))
    table = read(text, **options)
    assert (table.start, table.times.tolist()) == (dt.datetime(*start), days)
    assert table.series["n"].tolist() == [5, 6, 7]
    assert read(text, time=table.time_name, **options).times.tolist() == days


def test_weeks_agree_with_the_standard_library_and_say_which_they_are(read):
    mondays = pd.date_range("1998-01-05", "2027-01-04", freq="7D")
    table = fi.read_table(
        mondays.isocalendar()[["year", "week"]].reset_index(drop=True).assign(n=1)
    )
    assert (table.start, set(np.diff(table.times))) == (mondays[0], {7})
    assert "ISO weeks" in " ".join(table.notes)
    with pytest.raises(ValueError, match="2014 has no week 53.*--weeks us"):
        read("year,week,n\n2014,52,1\n2014,53,2\n")


def test_elapsed_times_in_text_and_in_workbooks(read, tmp_path):
    text = read("Time,A1\n0:30:00,1\n23:00:00,2\n26:15:00,3\n49:00:00,4\n", time_unit="hours")
    assert text.times.tolist() == [0.5, 23, 26.25, 49]
    for form in ("[h]:mm:ss", "h:mm:ss"):
        book = openpyxl.Workbook()
        book.active.append(["Time", "A1"])
        for row, hours in enumerate(text.times, 2):
            book.active.append([hours / 24, row])
            book.active.cell(row, 1).number_format = form
        book.save(path := tmp_path / "plate.xlsx")
        table = fi.read_table(path)
        np.testing.assert_allclose(24 * table.times, text.times)
        assert "counted in days" in " ".join(table.notes)


@pytest.mark.parametrize(
    "header",
    ["t,alga,t,rotifer", "day_alga,alga,day_rotifer,rotifer", "h,n,h,n\ntime,alga,time,rotifer"],
)
def test_a_time_for_each_series(read, header):
    table = read(f"{header}\n0,10,0,1\n2,20,3,2\n4,30,,\n")
    assert table.times.tolist() == [0, 2, 3, 4]
    assert lists(table) == {"alga": [10, 20, None, 30], "rotifer": [1, None, 2, None]}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("stage,hares,mass\negg,3,7\nlarva,8,2\nadult,20,4\n", "Cannot tell which column is time"),
        ("cases,deaths\n1,0\n2,0\n3,1\n4,1\n", "Cannot tell which column is time"),
        ("week,hares,mass\nfirst,1,7\nsecond,2,2\nthird,3,4\n", "'week' holds text"),
        ("hours,a,minutes,b\n0,1,0,2\n1,2,30,3\n", "Cannot tell which column is time"),
        ("when,n\n2020-12,1\n2020-14,2\n", "If these are weeks"),
    ],
)
def test_a_guess_never_overrides_the_file(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_names_are_a_header_and_row_names_no_time(read):
    assert list(read("year;vole;;;\n1;3;;;\n2;4;5;6;7\n3;5;6;7;8\n").series)[0] == "vole"
    table = read('"ill" "day"\n"2004-11-02" 2 1\n"2004-11-03" 7 2\n')
    assert (table.time_name, lists(table)) == ("day", {"ill": [2, 7]})


def test_a_first_row_that_happens_to_rise_is_no_header(read):
    table = read("a,0,1,5,9\na,1,4,3,2\na,2,7,1,1\na,3,2,2,2\na,4,9,1,3\n")
    assert table.times.tolist() == [0, 1, 2, 3, 4]


def test_a_step_backwards_has_a_note_in_json_too(fode, read, tmp_path):
    (path := tmp_path / "a.csv").write_text("time,n\n0,1\n1,2\n0.9,3\n2,4\n")
    assert "Row 4 steps backwards" in " ".join(json.loads(fode("data", path, "--json")[1])["notes"])
    for text in ("t,n\n3,1\n2,2\n1,3\n", "t,jar,n\n0,a,1\n2,a,2\n1,b,3\n2,b,4\n"):
        assert "backwards" not in " ".join(read(text).notes)


def test_each_series_can_have_an_origin_of_its_own(read):
    text = (
        "date,jar,sown,n\n2021-03-02,a,2021-03-01,NA\n2021-03-04,a,,2\n2021-03-05,a,,3\n"
        "2021-05-03,b,2021-05-01,4\n2021-05-04,b,,5\n"
    )
    assert read(text, time="date", group="jar", origins="first").times.tolist() == [0, 0, 1, 1]
    table = read(text, group="jar", origins="sown")
    assert (table.times.tolist(), table.start) == ([1, 2, 3, 3, 4], None)


@pytest.mark.parametrize(
    ("header", "cells", "options", "days"),
    [
        ("year,week", ["2021,52", "2022,1", "2022,3"], {}, ["01-02", "01-09", "01-23"]),
        ("t", ["2022-W01", "2022-W02", "2022-W03"], {"weeks": "us"}, ["01-08", "01-15", "01-22"]),
        ("year,month", ["2024,1", "2024,2", "2024,4"], {}, ["01-31", "02-29", "04-30"]),
        ("t", ["Jan 2023", "Feb 2023", "Mar 2023"], {"to": "2023-02"}, ["01-31", "02-28"]),
        ("year,quarter", ["2022,1", "2022,2", "2022,4"], {}, ["03-31", "06-30", "12-31"]),
    ],
)
def test_a_period_can_be_dated_by_its_last_day(read, header, cells, options, days):
    text = "\n".join([f"{header},cases", *(f"{cell},{5 + 3**i}" for i, cell in enumerate(cells))])
    table = read(text, period_day="last", **options)
    assert [f"{table.start + dt.timedelta(days=x):%m-%d}" for x in table.times] == days


def test_days_have_no_last_day(read):
    with pytest.raises(ValueError, match="which 'date' does not hold"):
        read("date,cases\n2022-01-03,4\n2022-01-10,6", period_day="last")


def test_weekly_counts_cover_their_own_week_or_the_fit_warns(tmp_path):
    # There is one case a day, and 100 more from the beginning of week 3.
    weeks = pd.DataFrame({"year": 2022, "week": range(1, 7), "cases": [7, 7, 707, 707, 707, 707]})
    study = fi.Study(
        data=weeks,
        model={"derivative": "ordinary", "equations": {"S": "0*S"}},
        observe={"cases": {"incidence": "S + r*after(2022-01-16)", "noise": "poisson"}},
        priors={"S_0": 1, "r": "LogNormal(4, 2)"},
        sampler={"method": "map"},
    )
    assert "early_counts" in [remark.code for remark in prepare(study).remarks]
    fi.fit(study.updated(data={"period_day": "last"}), progress=False).save(tmp_path / "fit")
    result = fi.load(tmp_path / "fit")
    assert "early_counts" not in [finding.code for finding in result.findings]
    assert result.summary().loc["r", "mean"] == pytest.approx(100, abs=1)
    ahead = result.forecast(until="2022-W08").iloc[-1]
    assert str(ahead["date"]).startswith("2022-02-27")
    assert ahead["median"] == pytest.approx(707, abs=10)
