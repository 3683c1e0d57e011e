"""No command destroys a user's file, and nothing that is handed on holds unread columns."""

import os
import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import netc
from netc.compiler.model.source import Source
from netc.formats.reading import read_model
from netc.inference import runner as work
from support import text

TABLE = "time,pop,patient\n0,10,record-4711\n100,14,record-4712\n"
TOWN = text(
    "X = 200",
    "-> X | pop; X -> | k * X",
    series='pop = linear("town.csv", "time", "pop")',
    parameters="k = 0.3 in [0.01, 2]",
    measurements="left ~ poisson(X)",
)
DATA = "time,left,name\n1,155,record-1\n2,124,record-2\n3,99,record-3\n"


@pytest.fixture(autouse=True)
def town(here):
    files = {"town.net": TOWN, "town.csv": TABLE, "other.csv": TABLE, "data.csv": DATA}
    for name, content in files.items():
        (here / name).write_text(content)
    (here / "sub").mkdir()
    return lambda: all((here / name).read_text() == content for name, content in files.items())


SPELLINGS = {
    "plain": lambda name: name,
    "absolute": os.path.abspath,
    "roundabout": lambda name: f"sub/../{name}",
    "link": lambda name: os.symlink(name, f"l_{name}") or f"l_{name}",
    "hard link": lambda name: os.link(name, f"h_{name}") or f"h_{name}",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(
    ("command", "victim"),
    [
        ("run town.net -o", "town.csv"),
        ("run town.net --series pop=other.csv -o", "other.csv"),
        ("effective-r town.net -o", "town.csv"),
        ("sample town.net data.csv --free k -o", "data.csv"),
        ("forecast town.net data.csv --until 9 -o", "town.csv"),
        ("likelihood town.net data.csv --checkpoint", "data.csv"),
        ("convert town", "town.net"),
    ],
)
def test_what_a_command_reads_is_never_written(cli, town, command, victim, spelling):
    status, _, errors = cli(*command.split(), SPELLINGS[spelling](victim), "--force")
    assert (status, "is read by this command" in errors, town()) == (2, True, True)


def test_a_named_file_is_replaced_unless_it_is_read_only(cli, here):
    assert cli("run", "town.net", "-o", "other.csv")[0] == 0
    (here / "other.csv").chmod(0o444)
    assert "read-only" in cli("run", "town.net", "-o", "other.csv")[2]
    assert cli("run", "town.net", "-o", "other.csv", "--force")[0] == 0


def test_a_converted_table_is_kept_once_it_is_edited(cli, here):
    assert cli("convert", "sir", "out.net")[0] == cli("convert", "seir", "out.net")[0] == 0
    edited = (here / "out.net").read_text().replace("10000", "500")
    (here / "out.net").write_text(edited)
    assert "has been edited" in cli("convert", "seir", "out.net")[2]
    assert (here / "out.net").read_text() == edited
    assert cli("convert", "seir", "out.net", "--force")[0] == 0


@pytest.mark.slow
def test_a_report_replaces_only_its_own_figures(cli, here):
    words = "report", "town.net", "-o", "paper.tex", "--runs", "5"
    (here / "paper-figure2.pdf").write_bytes(b"my own figure")
    assert cli(*words)[0] == 1
    assert [path.read_bytes() for path in here.glob("paper*")] == [b"my own figure"]
    assert cli(*words, "--force")[0] == cli(*words, "--seed", "2")[0] == 0
    assert not any(b"record-" in path.read_bytes() for path in here.glob("paper*"))
    with (here / "paper-figure1.pdf").open("ab") as figure:
        figure.write(b"a note")
    assert cli(*words)[0] == 1


@pytest.mark.filterwarnings("ignore::netc.AccuracyWarning")
def test_interrupted_work_replaces_no_finished_work(cli, here, monkeypatch):
    rounds = work._round

    def interrupted(step, state, seconds, *rest):
        if len(state.get("places", ())) > 9:
            raise KeyboardInterrupt
        return rounds(step, state, 0, *rest)

    monkeypatch.setattr(work, "_round", interrupted)
    for name in ("post.nc", "post.interrupted.nc"):
        (here / name).write_text("finished")
    words = "sample town.net data.csv --free k --chains 1 --draws 90000 -o post.nc --force"
    assert cli(*words.split())[0] == 130
    assert (
        (here / "post.nc").read_text() == (here / "post.interrupted.nc").read_text() == "finished"
    )
    assert "interrupted" in xr.load_dataset("post.interrupted-2.nc").attrs["notes"]


def test_unread_columns_go_nowhere(cli, here):
    model = netc.load("town.net")
    cli("compile", "town.net", "--method", "ode", "-o", "out")
    cli("run", "town.net", "-o", "out/run.nc")
    for name in ("out/town.xml", "out/tidy.net"):
        cli("convert", "town.net", name)
    fit = netc.fit(model, "data.csv", ["k"], starts=1, checkpoint="out/fit.json")
    stored = [path.read_bytes() for path in here.glob("out/**/*.*")]
    stored += map(pickle.dumps, (model, model.simulate(9), fit, netc.forecast(fit, 9, runs=2)))
    assert len(stored) > 12
    assert not any(b"record-" in content for content in stored)


def test_a_model_is_the_same_without_its_unread_columns(here):
    model = netc.load("town.net")
    first, copy = model.simulate(9), pickle.loads(pickle.dumps(model))
    (here / "town.csv").write_text(TABLE.replace("record", "case"))
    assert netc.load("town.net") == model
    first.attrs["model_hash"] = Source("", TOWN, {"town.csv": TABLE}).digest  # As 0.1 had it.
    assert copy.simulate([9, 20], resume=first).equals(model.simulate([9, 20], resume=first))


@given(
    st.lists(
        st.text("aA1#;|\t,=é ", min_size=1, max_size=4).map(str.strip),
        min_size=3,
        max_size=3,
        unique=True,
    ),
    st.lists(st.floats(-1e300, 1e300), min_size=2, max_size=2),
)
def test_columns_read_back_whatever_their_headers(headers, values):
    heading = ",".join(f'"{header}"' for header in (*headers, "private"))
    table = f"{heading}\n0,{values[0]},1,secret\n1,{values[1]},2,secret\n"
    lines = (f'u{i} = steps("t.csv", "{headers[0]}", "{headers[i]}")' for i in (1, 2))
    source, first = read_model(Source("m", "series\n" + "\n".join(lines), {"t.csv": table}))
    assert "secret" not in source.tables["t.csv"]
    np.testing.assert_equal([s.values for s in read_model(source)[1].series], [values, [1, 2]])
    np.testing.assert_equal(first.series[0].values, values)
