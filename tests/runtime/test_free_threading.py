"""A free-threaded Python warns of an extension that does not say that it needs no GIL."""

import subprocess
import sysconfig

from support import ROOT


def test_the_driver_declares_that_it_needs_no_gil():
    with (ROOT / "runtime/_core.pyx").open(encoding="utf-8") as source:
        directives = source.readline().removeprefix("# cython:").split(",")
    assert "freethreading_compatible=True" in map(str.strip, directives)


def test_the_interpreter_declares_that_it_needs_no_gil():
    flags = ["-E", "-DPy_GIL_DISABLED=1", "-DNETC_MODULE=x", f"-I{sysconfig.get_path('include')}"]
    command = ["cc", *flags, ROOT / "runtime/native/interpreter.c"]
    code = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert "PyUnstable_Module_SetGIL(" in code.partition("PyInit_x")[2]
