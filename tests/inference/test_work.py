"""Long work: threads, executors, Ctrl-C, checkpoints, and arguments that are refused."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache

import numpy as np
import pytest

import netc
from hidden_markov import CLOSE, CULL, DT, outbreak, queue, queue_data
from netc.inference import runner as work
from support import model

pytestmark = pytest.mark.filterwarnings("ignore::netc.AccuracyWarning")

QUEUE, DATA = queue(priors="mu ~ lognormal(0.5, 0.5)", scenarios="full: X = 9"), queue_data(4)
SMALL = {"method": "gillespie", "particles": 40, "seed": 1, "engine": "interpreted"}


def likelihood(**options):
    return netc.likelihood(QUEUE, DATA, **SMALL | {"replicates": 8} | options)


def fit(**options):
    return netc.fit(
        QUEUE, DATA, **SMALL | {"free": "level", "starts": 2, "iterations": 5} | options
    )


def profile(**options):
    return netc.profile(whole(fit), **{"name": "level", "iterations": 2} | options)


def sample(**options):
    return netc.sample(QUEUE, DATA, **SMALL | {"chains": 2, "draws": 20, "warmup": 10} | options)


def forecast(**options):
    return netc.forecast(whole(sample), **{"times": 6, "runs": 70, "seed": 1} | options)


@cache
def whole(call):
    return call()


NUMBERS = {
    likelihood: lambda found: [*found.replicates, *found.states["X"].values],
    fit: lambda found: [found.log_likelihood, *found.intervals["level"], *found.starts["level"]],
    profile: lambda found: [*found.interval, *found.log_likelihood],
    sample: lambda found: found.posterior["mu"].values.tolist(),
    forecast: lambda found: found["y"].values.tolist(),
}
LONG = [likelihood, fit, profile, sample]


def assert_same(call, **options):
    assert NUMBERS[call](call(**options)) == NUMBERS[call](whole(call))


@pytest.fixture
def short_rounds(monkeypatch):
    """One step in a round, one round at a time."""
    monkeypatch.setattr(work, "_ROUND_SECONDS", 0)
    monkeypatch.setattr(work, "core_count", lambda: 1)


def raising(error, share):
    """A progress callback that raises once."""
    errors = [error]

    def report(done):
        if done >= share and errors:
            raise errors.pop()

    return report


@pytest.mark.parametrize(
    ("options", "events"),
    [
        ({"method": "gillespie"}, f"{CULL}; when I >= 3 after 1.5: S = 0"),
        ({"method": "tau_leap"}, CULL),
        ({"method": "euler_multinomial", "dt": DT}, CULL),
        ({"method": "euler_multinomial", "dt": DT}, CLOSE),
        ({"method": "euler_maruyama", "dt": DT}, CLOSE),
    ],
)
@pytest.mark.parametrize(
    "engine", ["interpreted", pytest.param("compiled", marks=pytest.mark.slow)]
)
def test_threads_and_engines_change_no_filter(options, events, engine):
    subject = outbreak("y ~ poisson(4 * I + max(0, incidence(infection)) + 5)", events=events)
    data = DATA.assign(y=[15, "<20", 18, 12])
    options = options | {"particles": 421, "replicates": 1, "seed": 1, "paths": True}
    one = netc.likelihood(subject, data, threads=1, engine="interpreted", **options)
    three = netc.likelihood(subject, data, threads=3, engine=engine, **options)
    assert one.value == three.value > -np.inf
    assert one.states.identical(three.states)
    assert one.paths.identical(three.paths)


def test_threads_change_no_iterated_filtering():
    one, two = (fit(particles=260, starts=1, threads=n) for n in (1, 2))
    assert one.traces.identical(two.traces)
    assert one.params == two.params


@pytest.mark.parametrize("call", NUMBERS)
def test_a_pool_of_threads_changes_nothing(call):
    with ThreadPoolExecutor(3) as pool:
        assert_same(call, executor=pool)


@pytest.mark.slow
def test_a_pool_of_processes_changes_nothing():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for call in NUMBERS:
            assert_same(call, executor=pool)


@pytest.mark.slow
def test_a_dask_cluster_changes_nothing():
    distributed = pytest.importorskip("distributed")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        for call in NUMBERS:
            assert_same(call, executor=client)


@pytest.mark.usefixtures("short_rounds")
@pytest.mark.parametrize("call", LONG)
def test_progress_only_rises(call):
    shares = []
    assert_same(call, progress=shares.append)
    assert shares == sorted(shares)
    assert 0 <= shares[0] < 0.2 < shares[-1] == 1


@pytest.mark.usefixtures("short_rounds")
@pytest.mark.parametrize(
    ("call", "shares"),
    [
        (likelihood, [0.3]),
        (fit, [0.1, 0.3, 0.6, 0.74, 0.761, 0.79]),
        (profile, [0.2]),
        (sample, [0.3, 0.8]),
    ],
)
def test_ctrl_c_gives_what_there_is_and_the_checkpoint_the_rest(call, shares, tmp_path):
    path = tmp_path / "work.json"
    for share in shares:
        with pytest.warns(netc.AccuracyWarning, match="interrupted"):
            found = call(progress=raising(KeyboardInterrupt, share), checkpoint=path)
        ends = {fit: slice(1, 3), profile: slice(2)}.get(call, slice(0))  # They may be unknown.
        assert not np.isnan(np.delete(NUMBERS[call](found), ends)).any()
        assert "interrupted" in str(found)
        if call is fit:  # Its likelihood is that of its own estimate.
            exact = likelihood(params=found.params, particles=2000).value
            assert found.log_likelihood == pytest.approx(exact, abs=1.5)
    assert_same(call, checkpoint=path)


@pytest.mark.usefixtures("short_rounds")
@pytest.mark.parametrize("call", LONG)
def test_work_goes_on_from_the_file_that_a_crash_left(call, tmp_path, monkeypatch):
    monkeypatch.setattr(work, "_SAVE_SECONDS", 0)
    path, left, shares = tmp_path / "work.json", [], []

    def crash(done):
        if done > 0.5:
            left.append(path.read_bytes())  # A process that is killed writes no more.
            raise MemoryError

    with pytest.raises(MemoryError):
        call(progress=crash, checkpoint=path)
    path.write_bytes(left[0])
    assert_same(call, checkpoint=path, progress=shares.append)
    assert shares[0] > 0.3


@pytest.mark.parametrize(
    ("call", "other"),
    [
        (likelihood, {"seed": 2}),
        (likelihood, {"params": {"mu": 1}}),
        (likelihood, {"train": (1, 3)}),
        (likelihood, {"method": "tau_leap"}),
        (likelihood, {"max_steps": 3}),
        (fit, {"bounds": {"level": (1, 9)}}),
        (profile, {"values": [4, 5]}),
        (sample, {"warmup": 11}),
    ],
)
def test_the_checkpoint_of_other_work_is_refused_and_left_alone(call, other, tmp_path):
    call(checkpoint=(path := tmp_path / "work.json"))
    before = path.read_bytes()
    with pytest.raises(netc.UsageError, match="is of other work"):
        call(checkpoint=path, **other)
    assert path.read_bytes() == before


@pytest.mark.parametrize("content", [b"", b"time,y\n", b"[1]", b"\xff\xfe\x00"])
def test_another_file_is_no_checkpoint(content, tmp_path):
    (path := tmp_path / "data.csv").write_bytes(content)
    with pytest.raises(netc.UsageError, match="is not a checkpoint"):
        likelihood(checkpoint=path)
    assert path.read_bytes() == content


@pytest.mark.parametrize(
    ("call", "options", "message"),
    [
        (likelihood, {"particles": 0}, "particles must be a whole number"),
        (likelihood, {"replicates": 1.5}, "replicates must be a whole number"),
        (likelihood, {"partcles": 9}, "unknown argument 'partcles'"),
        (likelihood, {"method": "euler_multinomial"}, "dt"),
        (likelihood, {"params": {"mu": [1, 2]}}, "one value for each name"),
        (likelihood, {"observe": {"y": "X"}}, "measurements"),
        (likelihood, {"executor": 2}, "executor must be"),
        (likelihood, {"checkpoint": True}, "checkpoint is the name of a file"),
        (likelihood, {"threads": 0}, "threads must be"),
        (fit, {"free": []}, "at least one free"),
        (fit, {"free": None}, "free is a list"),
        (fit, {"free": ["levle"]}, "level"),
        (fit, {"loss": "poisson"}, "no loss"),
        (fit, {"observe": {"y": "X"}}, "measurements"),
        (fit, {"iterations": 0}, "iterations must be"),
        (fit, {"bounds": {"level": (5, 2)}}, "level"),
        (profile, {"name": "mu"}, "unknown free name"),
        (profile, {"values": []}, "two values"),
        (profile, {"values": 3}, "two values"),
        (profile, {"values": [0, 5]}, "from 1 to 20"),
        (profile, {"level": 95}, "a share"),
        (sample, {"free": ["X"]}, "'X' needs a prior"),
        (sample, {"free": 3}, "free is a list"),
        (sample, {"bounds": {"mu": (-2, -1)}}, "outside its range"),
        (sample, {"draws": 1}, "draws must be"),
        (forecast, {"times": 3}, "the data ends at t = 4"),
        (forecast, {"times": 1e15}, "list the times"),
        (forecast, {"times": []}, "the data ends at t = 4"),
        (forecast, {"times": "2020-01-01"}, "times must be"),
        (forecast, {"scenario": "ful"}, "unknown scenario"),
        (forecast, {"scenario": "full"}, "initial value of X"),
        (forecast, {"params": {"mu": [1, 2]}}, "one per run"),
        (forecast, {"runs": 0}, "runs must be"),
    ],
)
def test_bad_arguments_are_refused(call, options, message):
    with pytest.raises(netc.UsageError, match=message):
        call(**options)


def test_what_is_not_a_question_is_refused():
    with pytest.raises(netc.UsageError, match="'measurements' section"):
        netc.likelihood(model("y = 1", "y -> | y"), DATA)
    with pytest.raises(netc.UsageError, match=r"result of netc\.fit"):
        netc.profile(whole(sample), "mu")
    with pytest.raises(netc.UsageError, match="result of likelihood"):
        netc.forecast(QUEUE, 9)
    with pytest.raises(netc.DataError, match="poisson is for counts, but 'y' is not whole in row"):
        netc.likelihood(QUEUE, DATA.assign(y=[1, 2.5, 3, 4]))
    with pytest.raises(netc.DataError, match="no observations"):
        netc.likelihood(QUEUE, DATA.assign(y=np.nan))


@pytest.mark.parametrize("method", ["ode", "gillespie"])
@pytest.mark.parametrize("call", [fit, sample])
def test_data_that_no_values_can_give_is_named(call, method):
    subject = model(
        "X = 5",
        "X -> | level * X",
        parameters="level = 1 in [0, 2]",
        measurements="y ~ binomial(X, 0.5)",
    )
    few = {"starts": 2, "iterations": 2} if call is fit else {"chains": 1}
    options = SMALL | few | {"method": method}
    for name in ("particles", "iterations") if method == "ode" else ():
        options.pop(name, None)
    with pytest.raises(netc.SimulationError, match=r"no start.*'y' is \d+ at"):
        getattr(netc, call.__name__)(subject, DATA, "level", **options)
