import datetime

import numpy as np
import pandas as pd
import pytest

import netc
from netc.formats.data import read


def from_text(here, text, encoding="utf-8", **options):
    (here / "data.csv").write_bytes(text.encode(encoding))
    return read("data.csv", None, ["new_cases"], required=True, **options)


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
    data = from_text(here, text, encoding)
    assert data.times.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(data.series["new_cases"], [1234.5, np.nan, 7])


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
    ],
)
def test_dates(here, dates):
    data = from_text(here, "date,new_cases\n" + "".join(f"{date},1\n" for date in dates.split(";")))
    assert data.times.astype("datetime64[D]").astype(str).tolist() == ["2020-04-03", "2020-04-13"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("date,new_cases\n03/04/2020,1\n04/04/2020,2", "dayfirst"),
        ("day;new_cases\n1;1.234\n2;900", "decimal"),
        ("day,new_cases\n1,1,234\n2,900", "more cells"),
        ("day,new_cases\n1,<5\n2,9", "row 2, column 'new_cases': '<5'"),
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
    data = from_text(here, "date;new_cases\n03/04/2020;1.234", dayfirst=True, decimal=",")
    assert (str(data.times[0])[:10], data.series["new_cases"][0]) == ("2020-04-03", 1234)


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
    assert read("book.xlsx", "date", ["new_cases"], required=True).series["new_cases"].tolist() == [
        5,
        1200,
    ]
