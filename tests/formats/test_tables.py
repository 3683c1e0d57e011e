"""One reader serves data, a model's tables and series, and `--series`."""

import datetime
import pickle
import tracemalloc
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from openpyxl.utils.datetime import CALENDAR_MAC_1904

import netc
from netc._cli.settings import tables
from netc._model import _restore
from netc.formats.data import series
from netc.formats.data.options import Options
from netc.formats.data.picks import Wanted

PLAIN = "day,pop\n0,1234.5\n1,0.25\n2,7\n"
VALUES = [1234.5, 0.25, 7]
RESAVED = {
    "bom": PLAIN.encode("utf-8-sig"),
    "utf-16": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "cp1252": f"População é contada,\n{PLAIN}".encode("cp1252"),
    "semicolons": b"day;pop\n0;1.234,5\n1;0,25\n2;7\n",
    "quoted": b'"day","pop"\r"0","1,234.5"\r"1","25%"\r"2","7"',
    "padded": b",,,\n,day,pop,\n,0,1234.5,\n,1,0.25,\n,2,7,\n,,,\n\n,,,\n",
    "declared": b"sep=;\nday;pop\n0;1234,5\n1;0,25\n2;7\n",
    "spaces": b"# A census\nday pop\n0 1234.5\n1 0.25\n2 7\n",
}
SERIES = 'series\n p = linear("{}", "day", "pop")\nstates\n X = 0\ntransitions\n -> X | p\n'
TABLE = (
    'strata\n d = 0..2\nparameters\n p[d] = csv("{}")\nstates\n X = 0\ntransitions\n'
    " -> X | sum(p)\n"
)


def read(source, *names, required=True, **options):
    wanted = [Wanted(name) if isinstance(name, str) else name for name in names]
    return series.read(source, wanted, Options(**options), required=required)


def values(data):
    return {name: one.values.tolist() for name, one in data.series.items()}


def of_series(model):
    return model.simulate(times=[0, 1, 2], record=["p"])["p"].values.ravel().tolist()


def of_table(model):
    return model.parameters["p"].tolist()


def load(here, text, file):
    (here / "m.net").write_text(text.format(file))
    return netc.load("m.net")


def workbook(rows, formats=(), epoch=None):
    book = openpyxl.Workbook()
    book.epoch = epoch or book.epoch
    for row in rows:
        book.active.append(row)
        for cell, code in zip(book.active[book.active.max_row], formats, strict=False):
            cell.number_format = code
    return book


@pytest.mark.parametrize("kind", [*RESAVED, "xlsx"])
def test_a_resaved_file_reads_alike_in_every_use(here, kind):
    file = "t.xlsx" if kind == "xlsx" else "t.csv"
    if kind == "xlsx":
        workbook([("day", "pop"), *enumerate(VALUES)]).save(file)
    else:
        (here / file).write_bytes(RESAVED[kind])
    assert values(read(file, "pop")) == {"pop": VALUES}
    assert tables((f"pop={file}",)) == {"pop": [[0, 1, 2], VALUES]}
    models = [(load(here, SERIES, file), of_series), (load(here, TABLE, file), of_table)]
    (here / file).unlink()
    for model, numbers in models:
        stored = pickle.loads(pickle.dumps(model))
        assert numbers(model) == numbers(stored) == VALUES
        assert stored._source.digest == model._source.digest


def test_every_use_asks_about_a_doubtful_mark_but_a_stored_model_opens(here):
    text = "day;pop\n0;1.000\n1;12.500\n2;3.250\n"
    (here / "t.csv").write_text(text)
    for use in (
        lambda: read("t.csv", "pop"),
        lambda: tables(("pop=t.csv",)),
        lambda: load(here, SERIES, "t.csv"),
        lambda: load(here, TABLE, "t.csv"),
    ):
        with pytest.raises(netc.Error, match="may be a decimal or a number of thousands"):
            use()
    for model, numbers in ((SERIES, of_series), (TABLE, of_table)):
        stored = _restore("m.net", model.format("t.csv"), {"t.csv": text}, None)
        assert numbers(stored) == [1, 12.5, 3.25]


def test_a_first_column_without_a_header(here):
    (here / "t.csv").write_text(",other,pop\n0,1,5\n10,2,6\n")
    assert tables(("pop=t.csv",)) == {"pop": [[0, 10], [5, 6]]}
    (here / "t.csv").write_text(",day,pop\n1,0,5\n2,10,6\n")
    with pytest.raises(netc.UsageError, match="may number the rows"):
        tables(("pop=t.csv",))
    assert tables(("pop=t.csv:day:pop",)) == {"pop": [[0, 10], [5, 6]]}


GENOTYPES = pd.DataFrame(
    [(t, g, n + t) for t in (0, 1) for g, n in (("AA", 10), ("Aa", 20), ("aa", 30))],
    columns=["day", "genotype", "X"],
)


def test_an_exact_label_wins():
    found = read(GENOTYPES, Wanted("X", {"g": ["aa", "AA"]}), where={"genotype": "not Aa"})
    assert values(found) == {"X[aa]": [30, 31], "X[AA]": [10, 11]}
    assert values(read(GENOTYPES, "X", where={"genotype": "Aa"})) == {"X": [20, 21]}
    assert values(read(GENOTYPES, "aa", "AA")) == {"aa": [30, 31], "AA": [10, 11]}
    with pytest.raises(netc.DataError, match="differ in 'genotype'"):
        read(GENOTYPES, "X")
    with pytest.raises(netc.DataError, match="'aA' may be 'AA', 'Aa', 'aa'"):
        read(GENOTYPES, "X", where={"genotype": "aA"})


def test_cases_with_a_misspelt_label_are_not_lost():
    cases = pd.DataFrame({"date": "2021-03-01", "sex": ["F", "f", "M", "F"]})
    with pytest.raises(netc.DataError, match="'not f'"):
        read(cases, Wanted("cases", {"sex": ["F", "M"]}))
    found = read(cases, Wanted("cases", {"sex": ["F", "M"]}), where={"sex": "not f"})
    assert values(found) == {"cases[F]": [2], "cases[M]": [1]}


def test_one_letter_in_another_case_is_another_name():
    frame = pd.DataFrame({"day": [0, 1], "V": [9, 8], "n": 5})
    assert list(read(frame, "V", "N", required=False).series) == ["V"]
    assert list(read(frame, "V", "N").series) == ["V", "N"]
    assert list(read(frame.rename(columns=str.lower), "V", "N", required=False).series) == [
        "V",
        "N",
    ]


def test_the_formats_of_cells_count(here):
    rows = [(datetime.date(2021, month, 1), 0.125, 20) for month in (2, 3)]
    workbook([("Date", "a", "b"), *rows], ("[$-409]mmm\\-yy;@", "0.0%", '0"%"')).save("t.xlsx")
    found = read("t.xlsx", "a", "b")
    assert (found.times.ends - found.times.starts).tolist() == [28, 31]
    assert values(found) == {"a": [0.125] * 2, "b": [0.2] * 2}
    assert "'a' has a percentage" in " ".join(found.statement())


@pytest.mark.parametrize("code", ["General", "yyyy-mm-dd"])
def test_days_from_1904(here, code):
    workbook([("date", "a"), (42797, 1), (42798, 2)], (code,), CALENDAR_MAC_1904).save("t.xlsx")
    first = datetime.date(1904, 1, 1) + datetime.timedelta(42797)
    assert read("t.xlsx", "a").times.label(0) == str(first)


def peak(work):
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_coloured_empty_cell_costs_nothing(here, monkeypatch):
    monkeypatch.setattr("netc.grammar.files.LARGEST_FILE", 10**5)  # So much is set aside to read.
    book = workbook([("day", "a"), (1, 3), (2, 5)])
    book.active["Z20000"].fill = openpyxl.styles.PatternFill("solid", fgColor="FFFF00")
    book.save("t.xlsx")
    read("t.xlsx", "a")  # So that imports do not count.
    found, size = peak(lambda: read("t.xlsx", "a"))
    assert (values(found), size < 5e6) == ({"a": [3, 5]}, True)


def test_no_sheet_is_guessed_or_ignored(here):
    book = workbook([("x", "a"), (1, 3), (2, 5)])
    book.copy_worksheet(book.active)["B2"] = 4
    book.save("t.xlsx")
    with pytest.raises(netc.DataError, match="choose one with sheet="):
        read("t.xlsx", required=False)
    assert values(read("t.xlsx", required=False, sheet="Sheet Copy")) == {"a": [4, 5]}
    with pytest.raises(netc.DataError, match="leave out sheet="):
        read(GENOTYPES, "X", sheet="Sheet")


@pytest.mark.parametrize(
    ("model", "numbers", "text"),
    [
        (TABLE, of_table, "head count\n4\n50%\n6"),
        (TABLE, of_table, "head count\n4\n0,5;\n6;;"),
        (SERIES, of_series, 'day;pop;\n"1";0;4;\n"2";1;0,5;\n"3";2;6.0;'),
    ],
)
def test_the_whole_files_that_old_pickles_carry(model, numbers, text):
    assert numbers(_restore("m.net", model.format("t.csv"), {"t.csv": text}, None)) == [4, 0.5, 6]


COLUMNS = {
    "date": [datetime.date(2021, 3, day) for day in (1, 2, 3)],
    "a": [Decimal("1.5"), None, Decimal("3.0")],
}


@pytest.mark.parametrize(
    "frame",
    [
        pd.DataFrame(COLUMNS),
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS),
        pa.table(COLUMNS),
        xr.Dataset({"a": ("date", [1.5, np.nan, 3])}, {"date": pd.to_datetime(COLUMNS["date"])}),
        xr.DataArray([1.5, np.nan, 3], {"date": COLUMNS["date"]}, name="a"),
    ],
)
def test_frames_of_other_libraries(frame):
    found = read(frame, "a")
    assert found.times.label(-1) == "2021-03-03"
    np.testing.assert_array_equal(found.series["a"].values, [1.5, np.nan, 3])


@pytest.mark.parametrize(("cell", "word"), [("Pending", "Pending"), ("", "empty")])
def test_a_row_without_a_time_is_left_out_as_the_refusal_says(cli, here, cell, word):
    (here / "t.csv").write_text(f"date,a\n2021-03-01,5\n2021-03-02,6\n{cell},3\n")
    assert f"where={{'date': 'not {word}'}}" in " ".join(cli("data", "t.csv")[2].split())
    assert f"row 4: 'date' is {word}" in cli("data", "t.csv", "--where", f"date=not {word}")[1]
    assert values(read("t.csv", "a", where={"date": f"not {word}"})) == {"a": [5, 6]}


def test_a_large_line_list_is_counted_from_the_columns_that_matter(here):
    days, sexes = np.random.default_rng(1).integers(1, [10, 3], (3000, 2)).T
    notes = ",".join(["seen at clinic {0}"] * 30)
    rows = [
        f"C{n},2021-03-0{day},{'?FM'[sex]},{'xy'[n % 2]}z,{notes.format(n)}"
        for n, (day, sex) in enumerate(zip(days, sexes, strict=True))
    ]
    header = "id,date,sex,ward," + ",".join(f"note {n}" for n in range(30))
    size = (here / "t.csv").write_text("\n".join(["Cases", header, *rows, "C,,F,xz" + ",a" * 30]))
    wanted = Wanted("cases", {"s": ["F", "M"]})
    found = read("t.csv", wanted, where={"ward": "xz"})
    for label, sex in (("F", 1), ("M", 2)):
        expected = np.bincount(days[::2][sexes[::2] == sex])[1:]
        assert values(found)[f"cases[{label}]"] == expected.tolist()
    assert found.account.left_out["no time"] == [3003]
    assert size > series._LARGE
