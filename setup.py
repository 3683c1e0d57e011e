"""Installs the top-level folders under the one name `netc`, and builds the runtime."""

import platform
import runpy
from glob import glob

from Cython.Build import cythonize
from setuptools import Extension, find_packages, setup

TARGETS = runpy.run_path("runtime/targets.py")
HEADERS = sorted(glob("runtime/native/*.h"))
FOLDERS = (
    *("grammar", "compiler", "runtime", "formats", "simulation"),
    *("analysis", "inference", "report", "networks"),
)
PLACES = {"netc": "api"} | {f"netc.{name}": name for name in FOLDERS}


def extension(name: str, source: str, *flags: str) -> Extension:
    return Extension(
        f"netc.runtime.{name}",
        [source],
        include_dirs=["runtime/native"],
        depends=HEADERS,
        extra_compile_args=[*TARGETS["COMMON_FLAGS"], "-g0", f"-DNETC_MODULE={name}", *flags],
    )


is_x86 = platform.machine().lower() in ("x86_64", "amd64")
interpreters = [
    extension(f"_interpreter_{target}", "runtime/native/interpreter.c", *flags)
    for target, flags in TARGETS["TARGET_FLAGS"].items()
    if is_x86 or not flags
]

setup(
    packages=[
        *PLACES,
        *(f"{name}.{inner}" for name, place in PLACES.items() for inner in find_packages(place)),
    ],
    package_dir=PLACES,
    package_data={
        "netc": ["py.typed"],
        "netc.grammar": ["*.lark"],
        "netc.networks": ["*.net", "*.csv"],
        "netc.runtime": ["*.pyi", "native/*.h", "native/*.pxi"],
    },
    ext_modules=cythonize([extension("_core", "runtime/_core.pyx")], build_dir="build/cython")
    + interpreters,
)
