import datetime

import numpy as np
import pandas as pd
import pytest

import netc
from netc.formats.data import series
from netc.formats.data.options import Options
from netc.formats.data.picks import Wanted


def read(source, **options):
    data = series.read(source, [Wanted("new_cases")], Options(**options), required=True)
    return data.times.values, data.series["new_cases"].values


def from_text(here, text, encoding="utf-8", **options):
    (here / "data.csv").write_bytes(text.encode(encoding))
    return read("data.csv", **options)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "day,new_cases\n1,1234.5\n2,\n3,7",
        "Cas signalés, 2020\r\n\r\n Day , NEW "
        'CASES\r\n3,7\r\n\r\n1,"1,234.5"\r\n2,NA\r\nTotal,1241.5\r\nSource: us\r\n',
        "sep=;\nday;new_cases;note\n1;1.234,5;é\n2;#N/A;\n;;\n3;7;a, b",
        "\tday\tnew_cases\r\t1\t1\xa0234,5\r\t2\t-\r\t3\t7\r",
    ],
)
def test_files_as_people_keep_them(here, text, encoding):
    times, values = from_text(here, text, encoding)
    assert times.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(values, [1234.5, np.nan, 7])


@pytest.mark.parametrize(
    "dates",
    [
        "2020-04-03;2020-04-13",
        "03/04/2020;13/04/2020",
        "4/3/20;4/13/20",
        "3.4.2020;13.4.2020",
        "3 Apr 2020;13 April 2020",
        "20200403;20200413",
        "43924;43934",
        "Fri 03/04/2020;Mon 13/04/2020",
        "April 3rd, 2020;April 13th, 2020",
        "03Apr2020;13APR2020",
        "03-Apr-20;13-Apr-20",
        "2020/4/3 11:59 PM;2020/4/13 12:00 AM",
        "2020-W14-5;2020-W16-1",
        "2020年4月3日;2020年4月13日",
        "3 avril 2020;13 avr. 2020",
    ],
)
def test_dates(here, dates):
    times, _ = from_text(here, "date;new_cases\n" + dates.replace(";", ";1\n") + ";1")
    assert times.astype("datetime64[D]").astype(str).tolist() == ["2020-04-03", "2020-04-13"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,new_cases\n03/04/2020,1\n04/04/2020,2", "dayfirst"),
        ("day;new_cases\n1;1.234\n2;900", "decimal"),
        ("day,new_cases\n1,1,234\n2,900", "more cells"),
        ("day,new_cases\n1,few\n2,9", "row 2, column 'new_cases': 'few'"),
        ("period,new_cases\n2021-01,1\n2021-02,2", "time_format='month' or 'iso_week'"),
        ("period,new_cases\n2008/09,1\n2009/10,2", "seasons or months"),
        ("date,new_cases\n21-03-13,1\n21-03-14,2", "time_format='dmy' or 'ymd'"),
        ("date,new_cases\nMar-01,1\nMar-02,2", "without its year"),
        ("date,new_cases\n2021-03-01,1\n2021-W10,2", "row 3"),
        ("date,new_cases\n13/03/2021,1\n03/14/2021,2", "some dates"),
        ("date,new_cases\n2021-03-01T01:00Z,1\n2021-03-01T02:00,2", "time zone"),
        ("week,new_cases\n51,1\n52,2\n1,3\n2,4", "column of years"),
        ("day S new_cases\n1 9 3\n2 8\n3 7 5", "which is empty"),
        ('day,new_cases\n1,"4\n2,5\n3,6', "never closed"),
        ("1,4\n2,5", "must name the columns"),
        ("day,new_cases\n1,4\n,9\n3,2", "row 3 has values but no time"),
        ("day,new_cases\n1,4\ntwo,9", "row 3"),
        ("day,new_case\n1,4", "did you mean 'new_case'"),
        ("day,new_cases,New cases,new_cases\n1,4,5,6", "more than one"),
        ("", "cannot use"),
    ],
)
def test_what_is_open_or_wrong_is_named(here, text, words):
    with pytest.raises(netc.DataError, match=words):
        from_text(here, text)


def test_the_caller_can_settle_it(here):
    times, values = from_text(here, "date;new_cases\n03/04/2020;1.234", dayfirst=True, decimal=",")
    assert (str(times[0])[:10], values[0]) == ("2020-04-03", 1234)


@pytest.mark.parametrize(
    ("cell", "time_format", "start"),
    [
        ("2021-02", "month", "2021-02-01"),
        ("2021-02", "iso_week", "2021-01-11"),
        ("2021-02", "mmwr_week", "2021-01-10"),
        ("202102", "%Y%m", "2021-02-01"),
        ("2021-02", "%G-%V", "2021-01-11"),
        ("2021-02", "%Y-%U", "2021-01-10"),
        ("2021.033", "%Y.%j", "2021-02-02"),
        ("2021-02-17", "month", "2021-02-01"),
        ("2014-53", None, "2014-12-28"),  # Only the MMWR calendar has this week,
        ("2015-53", None, "2015-12-28"),  # and only ISO's this one.
        ("Q3 2021", None, "2021-07-01"),
        ("1665-09-19", None, "1665-09-19"),
    ],
)
def test_formats(here, cell, time_format, start):
    times, _ = from_text(here, f"when;new_cases\n{cell};1", time="when", time_format=time_format)
    assert str(times[0])[:10] == start


def test_a_workbook(here):
    rows = [
        ["Report", None],
        [None, None],
        ["Date", "New cases"],
        [datetime.date(2020, 4, 3), 5],
        [datetime.date(2020, 4, 4), "1 200"],
    ]
    with pd.ExcelWriter("book.xlsx") as book:
        pd.DataFrame([["About this file"]]).to_excel(book, sheet_name="notes")
        pd.DataFrame(rows).to_excel(book, sheet_name="counts", header=False, index=False)
    assert read("book.xlsx", time="date")[1].tolist() == [5, 1200]
