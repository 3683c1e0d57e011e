"""One way to hand work to a `concurrent.futures` executor or a Dask client."""

from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Future
from contextlib import contextmanager
from functools import partial
from typing import Any

from netc._errors import SimulationError, UsageError
from netc._version import VERSION

Submit = Callable[..., Future[Any]]


def require(executor: Any) -> None:
    if executor is not None and not hasattr(executor, "submit"):
        raise UsageError("executor must be a concurrent.futures executor or a Dask client")


@contextmanager
def submitting(executor: Any) -> Iterator[Submit]:
    """Its `submit`, for work that every worker must do in this release."""
    require(executor)
    pool = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    try:
        yield partial(pool.submit, _in_release, VERSION)
    except BrokenExecutor as error:
        raise SimulationError(f"the executor stopped working: {error}") from error


def _in_release(version: str, work: Callable[..., Any], *arguments: Any) -> Any:
    if version != VERSION:
        raise SimulationError(
            f"a worker has netc {VERSION} and the caller {version}; install the same on both"
        )
    return work(*arguments)
