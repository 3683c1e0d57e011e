"""Builds a kernel in another process, which lives no longer than the one that asked for it.

Its standard input stays open for that long. Once that closes, however the caller has ended, it
stops the compiler and clears up.
"""

import atexit
import json
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from threading import Thread

from netc._errors import BuildError
from netc.compiler import cache
from netc.compiler.backend import builds


class Build:
    def __init__(self, source: str, target: str) -> None:
        folder, paths = cache.writable(cache.location()), map(os.path.abspath, sys.path)
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, target],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"NETC_CACHE": str(folder), "PYTHONPATH": os.pathsep.join(paths)},
                start_new_session=True,  # Ctrl-C may only end one call, and the build serves more.
            )
            assert self._process.stdin is not None
            self._process.stdin.write(json.dumps(source).encode() + b"\n")
            self._process.stdin.flush()
        except OSError as error:
            raise BuildError(f"the build could not be started: {error}") from None
        self.owner = os.getpid()
        atexit.register(self.stop)

    def result(self) -> Path | None:
        """None while it goes on. Raises if it has failed."""
        if self._process.poll() is None:
            return None
        atexit.unregister(self.stop)
        said = os.fsdecode(self._process.communicate()[0])
        if self._process.returncode:
            raise BuildError(said or f"the build ended with status {self._process.returncode}")
        return Path(said)

    def stop(self) -> None:
        if os.getpid() == self.owner and self._process.poll() is None:
            with suppress(OSError, subprocess.TimeoutExpired):
                os.killpg(self._process.pid, signal.SIGTERM)
                self._process.communicate(timeout=5)


def _serve(target: str) -> None:
    def end_with_caller() -> None:
        os.read(0, 1)
        os.killpg(0, signal.SIGTERM)

    def unwind(*_: object) -> None:
        signal.signal(signal.SIGTERM, signal.SIG_IGN)
        sys.exit(1)

    signal.signal(signal.SIGTERM, unwind)
    source = json.loads(sys.stdin.readline())
    Thread(target=end_with_caller, daemon=True).start()
    try:
        os.write(1, os.fsencode(builds.kernel(source, target)))
    except BuildError as error:
        os.write(1, os.fsencode(str(error)))
        sys.exit(1)


if __name__ == "__main__":
    _serve(sys.argv[1])
