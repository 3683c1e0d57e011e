import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from netc.compiler.backend.toolchain import NATIVE
from netc.runtime._core import LANES, OPERATIONS, TARGETS
from netc.runtime.targets import COMMON_FLAGS, TARGET_FLAGS


class Probe:
    """Runs the vector headers by themselves, through probe.c."""

    def __init__(self, folder, target, compiler):
        self.folder, self.command = folder, [folder / f"{target}-{compiler}"]
        flags = {**TARGET_FLAGS, "scalar": ["-DNETC_SCALAR"], "neon": ["-static"]}[target]
        if target == "neon":
            compiler, self.command = "aarch64-linux-gnu-gcc", ["qemu-aarch64", *self.command]
        if not all(map(shutil.which, [compiler, *self.command[:-1]])):
            pytest.skip(f"needs {compiler} {' '.join(self.command[:-1])}")
        source = Path(__file__).with_name("probe.c")
        strict = ["-Wall", "-Werror", *COMMON_FLAGS, *flags, f"-I{NATIVE}"]
        subprocess.run([compiler, *strict, source, "-o", self.command[-1], "-lm"], check=True)

    def built_for(self, target, compiler):
        return Probe(self.folder, target, compiler)

    def draw(self, what, count, sent=None):
        command = [*self.command, str(what), str(count)]
        done = subprocess.run(command, input=sent, capture_output=True, check=True)
        return np.frombuffer(done.stdout).reshape(-1, LANES)

    def apply(self, name, *arguments):
        arguments = np.broadcast_arrays(*arguments, 0.0, 0.0)[:3]
        size = len(arguments[0])
        batches = np.stack([np.resize(a, (-(-size // LANES), LANES)) for a in arguments], 1)
        what = list(OPERATIONS).index(name) if name in OPERATIONS else name
        return self.draw(what, len(batches), batches.astype(float).tobytes()).ravel()[:size]


@pytest.fixture(scope="session")
def probe(tmp_path_factory):
    return Probe(tmp_path_factory.mktemp("probe"), TARGETS[0], "cc")
