"""Runs Cython and the C compiler."""

import errno
import os
import shlex
import shutil
import subprocess
import sys
import sysconfig
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import netc.runtime
from netc._errors import BuildError
from netc.runtime.targets import COMMON_FLAGS, TARGET_FLAGS, X86_BASELINE, without_cpu_flags

NATIVE = Path(netc.runtime.__file__).with_name("native")
SUFFIX: str = sysconfig.get_config_var("EXT_SUFFIX")

_INSTALL = (
    "Install gcc or clang: 'sudo apt install build-essential python3-dev' on Debian and Ubuntu, "
    "'sudo dnf install gcc python3-devel' on Fedora, 'xcode-select --install' on macOS. "
    "The variable CC chooses a compiler."
)


@dataclass(frozen=True)
class Toolchain:
    compiler: tuple[str, ...]
    flags: tuple[str, ...]

    @classmethod
    def find(cls, target: str) -> "Toolchain":
        try:
            named, extra = (shlex.split(os.environ.get(name, "")) for name in ("CC", "CFLAGS"))
        except ValueError as error:
            raise BuildError(f"cannot read the variable CC or CFLAGS: {error}") from None
        flags = (*without_cpu_flags(extra), *COMMON_FLAGS, *TARGET_FLAGS[target])
        if target == "baseline" and sysconfig.get_platform() == "linux-x86_64":
            flags += (X86_BASELINE,)
        for program, *arguments in [named] if named else [["cc"], ["gcc"], ["clang"]]:
            if path := shutil.which(program):
                return cls((path, *without_cpu_flags(arguments)), flags)
        missing = (
            f"the C compiler '{named[0]}' was not found" if named else "no C compiler was found"
        )
        raise BuildError(f"{missing}. {_INSTALL}")

    @property
    def identity(self) -> str:
        """Changes when the compiler does, without the cost of running it."""
        status = os.stat(self.compiler[0])
        return repr((self.compiler, self.flags, status.st_size, status.st_mtime_ns))

    def _tuning(self) -> tuple[str, ...]:
        """On x86, GCC interleaves independent chains of work only when it is asked to."""
        with suppress(OSError):
            about = subprocess.run(
                [*self.compiler, "--version"], stdin=subprocess.DEVNULL, capture_output=True
            )
            if b"Free Software Foundation" in about.stdout:
                return "-fschedule-insns", "-fsched-pressure"
        return ()

    def build(self, source: str, name: str, folder: Path) -> Path:
        """Builds the extension module `name` in an empty folder."""
        include = Path(sysconfig.get_path("include"))
        if not (include / "Python.h").exists():
            raise BuildError(f"Python's C headers are not in {include}. {_INSTALL}")
        (folder / f"{name}.pyx").write_text(source, encoding="utf-8")
        # In its own process, because Cython's compiler keeps global state.
        cython = [sys.executable, "-P", "-m", "cython", "-I", str(NATIVE), f"{name}.pyx"]
        _run(cython, folder, "Cython")
        link = (
            ["-bundle", "-undefined", "dynamic_lookup"] if sys.platform == "darwin" else ["-shared"]
        )
        paths = [f"-I{NATIVE}", f"-I{include}", f"{name}.c", "-o", name + SUFFIX]
        command = [*self.compiler, *self.flags, *self._tuning(), "-fPIC", *link, *paths, "-lm"]
        _run(command, folder, f"the C compiler ({self.compiler[0]})", _INSTALL)
        if not (folder / (name + SUFFIX)).exists():
            raise BuildError(f"the C compiler ({self.compiler[0]}) wrote nothing. {_INSTALL}")
        return folder / (name + SUFFIX)


def _run(command: list[str], folder: Path, what: str, advice: str = "") -> None:
    try:
        done = subprocess.run(command, cwd=folder, stdin=subprocess.DEVNULL, capture_output=True)
    except OSError as error:
        raise BuildError(f"{what} could not be started: {error}. {advice}") from None
    if done.returncode:
        output = (done.stdout + done.stderr).decode(errors="replace").strip()[-2000:]
        for code in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            if os.strerror(code) in output:
                raise OSError(code, os.strerror(code))
        raise BuildError(
            f"{what} failed with status {done.returncode}.\n{output}\n{advice}".strip()
        )
