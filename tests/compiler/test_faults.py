"""Unlucky builds and runs: each recovers or says what is wrong, and damages nothing."""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from operator import methodcaller

import pytest

import netc
from netc.compiler import cache
from support import python, run

SIMULATE = methodcaller("simulate", 20, "gillespie", runs=3, seed=1, engine="compiled")
PRINT = """import netc
result = netc.load('sir').simulate(20, 'gillespie', runs=3, seed=1, engine='compiled')
print(result['I'].sum().item())"""
# Writes then fail as they do on a full disk, for root too.
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000));"


def is_right(result):
    return result.identical(run(netc.load("sir"), 20, "gillespie", runs=3))


def prints_the_result(done):
    return done.stdout == f"{run(netc.load('sir'), 20, 'gillespie', runs=3)['I'].sum().item()}\n"


@pytest.mark.slow
def test_a_killed_build_leaves_nothing_in_the_way(empty_cache, compiler, tmp_path):
    kill_once = f'! mkdir "{tmp_path}/once" || {{ kill -9 $PPID; exit; }}'
    compiler(f'[ "$1" = --version ] || {kill_once}\nexec cc "$@"')
    assert python(PRINT).returncode == -9
    assert any(path.is_dir() for path in cache.entries(cache.location()))
    assert is_right(SIMULATE(netc.load("sir")))
    assert not any(path.is_dir() for path in cache.entries(cache.location()))


@pytest.mark.parametrize("harm", ["cut short", "open to others"])
@pytest.mark.slow
def test_a_file_of_the_cache_that_cannot_be_trusted_is_made_again(empty_cache, harm):
    python(PRINT)
    files = [path for path in cache.location().iterdir() if path.suffix in (".so", ".pickle")]
    assert len(files) == 2
    for path in files:
        path.write_bytes(path.read_bytes()[:999]) if harm == "cut short" else path.chmod(0o777)
    assert prints_the_result(python(PRINT))
    sound = [
        p for p in cache.location().iterdir() if cache.is_intact(p) and not p.stat().st_mode & 0o77
    ]
    assert sorted(path.suffix for path in sound) == [".pickle", ".so"]


@pytest.mark.parametrize("place", ["file/cache", "everyones"])
@pytest.mark.slow
def test_a_cache_that_cannot_be_written_or_is_not_private(tmp_path, monkeypatch, place):
    (tmp_path / "file").touch()
    (tmp_path / "everyones").mkdir()
    (tmp_path / "everyones").chmod(0o777)
    monkeypatch.setenv("NETC_CACHE", str(tmp_path / place))
    done = python(PRINT)
    assert prints_the_result(done)
    assert "Set NETC_CACHE" in done.stderr
    assert not any((tmp_path / "everyones").iterdir())


def test_the_cache_drops_its_oldest_and_only_its_own(empty_cache, monkeypatch):
    folder = cache.location()
    folder.mkdir(parents=True)
    old, recent, stranger = (
        folder / name
        for name in (f"kernel_{'0' * 24}.a.so", f"kernel_{'1' * 24}.a.so", "kernel_mine.so")
    )
    for age, path in enumerate((stranger, old, recent)):
        path.write_bytes(bytes(10**6))
        os.utime(path, (age, age))
    monkeypatch.setattr(cache, "LARGEST_CACHE", 1.9e6)
    SIMULATE(netc.load("sir"))
    assert [path.exists() for path in (old, recent, stranger)] == [False, True, True]
    cache.clear()
    assert list(folder.iterdir()) == [stranger]


@pytest.mark.parametrize(
    ("body", "words"),
    [
        ("echo 'out of luck' >&2; exit 3", "status 3.\nout of luck"),
        ("exit 0", "wrote nothing"),
        (
            'while [ $# -gt 1 ]; do [ "$1" = -o ] && echo junk > "$2"; shift; done; exit 0',
            "cannot be loaded",
        ),
    ],
    ids=["fails", "writes nothing", "writes junk"],
)
@pytest.mark.slow
def test_a_broken_compiler_is_named(empty_cache, compiler, body, words):
    compiler(body)
    with pytest.raises(netc.BuildError, match=words):
        SIMULATE(netc.load("sir"))
    assert not empty_cache()


@pytest.mark.parametrize(
    "command",
    [
        "run sir -o out.csv",
        "run sir -o out.nc",
        "run sir --plot out.png",
        "convert james2024 out.net",
        "report sir --method ode -o out.html",
        "compile sir",
    ],
)
@pytest.mark.slow
def test_a_full_disk_keeps_the_earlier_output(cli, here, command):
    assert cli(*command.split())[0] == 0
    before = {path: path.is_file() and path.read_bytes() for path in here.rglob("*")}
    done = python(FULL_DISK + "from netc._cli.main import main; main()", *command.split(), cwd=here)
    assert done.returncode == 1
    assert "error: cannot write" in done.stderr
    assert "Traceback" not in done.stderr
    assert {path: path.is_file() and path.read_bytes() for path in here.rglob("*")} == before


@pytest.mark.slow
def test_a_full_disk_under_the_cache(empty_cache):
    done = python(FULL_DISK + PRINT)
    assert "BuildError" in done.stderr
    assert "NETC_CACHE" in done.stderr
    assert prints_the_result(python(PRINT))


def test_threads_share_one_model(empty_cache):
    def simulate(model, case):
        method, seed = ("gillespie", "ode", "tau_leap", "gillespie")[case % 4], case // 4
        engine = "interpreted" if method == "tau_leap" else "compiled"
        return model.simulate(
            30, method, runs=5, seed=seed, params={"gamma": 0.1 + seed / 50}, engine=engine
        )

    shared = netc.load("sir")
    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(simulate, [shared] * 32, range(32)))
    alone = netc.load("sir")
    assert all(result.identical(simulate(alone, case)) for case, result in enumerate(results))
    assert len(empty_cache()) == 1


def test_a_fork_after_threads():
    code = """
import multiprocessing, netc
sir = netc.load("sir")
def work(method):
    return sir.simulate(9, method, runs=64, seed=1, threads=4)["S"].sum().item()
expected = list(map(work, ["gillespie", "ode"]))
with multiprocessing.get_context("fork").Pool(2) as pool:
    print(pool.map_async(work, ["gillespie", "ode"]).get(100) == expected)
"""
    assert python(code).stdout == "True\n"


def test_a_missing_compiler_says_what_to_install(empty_cache, monkeypatch):
    monkeypatch.setenv("PATH", "")
    monkeypatch.delenv("CC", raising=False)
    sir = netc.load("sir")
    assert sir.warnings == ()
    assert sir.simulate(1)["S"][0] == 9990
    with pytest.raises(netc.BuildError, match="apt install"):
        sir.simulate(1, "gillespie", engine="compiled")


@pytest.mark.slow
def test_four_spawned_workers_share_one_empty_cache(empty_cache):
    with ProcessPoolExecutor(4, multiprocessing.get_context("spawn")) as pool:
        results = list(pool.map(SIMULATE, [netc.load("sir")] * 4))
    assert all(map(is_right, results))
    assert len(empty_cache()) == 1
    assert os.stat(cache.location()).st_mode & 0o077 == 0
