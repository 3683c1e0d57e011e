import os

import pytest
from hypothesis import settings
from hypothesis.internal.conjecture import providers

os.environ["MPLBACKEND"] = "Agg"
os.environ["OPENBLAS_NUM_THREADS"] = "1"  # Its idle threads spin, on cores that other tests need.
settings.register_profile("netc", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("netc")
# Hypothesis also draws on the constants of imported code, which varies with the tests' order.
providers.is_local_module_file = lambda path: False


@pytest.fixture(autouse=True, scope="session")
def _private_cache(tmp_path_factory):
    """One empty cache for the whole test run, shared by its worker processes."""
    base = tmp_path_factory.getbasetemp()
    os.environ["NETC_CACHE"] = str(
        (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache"
    )


@pytest.fixture
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(capsys, here):
    """Runs the command in this process and an empty folder: (status, output, errors)."""
    from netc._cli.main import main

    def call(*arguments):
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return ended.value.code, *capsys.readouterr()

    return call


@pytest.fixture
def empty_cache(tmp_path, monkeypatch):
    """Gives a function that lists the kernels built since."""
    folder = tmp_path / "a b" / "cache"
    monkeypatch.setenv("NETC_CACHE", str(folder))
    return lambda: list(folder.glob("*.so"))


@pytest.fixture
def compiler(tmp_path, monkeypatch):
    """Makes CC a shell script."""

    def write(body):
        (tmp_path / "cc").write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / "cc").chmod(0o700)
        monkeypatch.setenv("CC", str(tmp_path / "cc"))

    return write
