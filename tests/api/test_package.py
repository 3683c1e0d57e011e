import json

import pytest

import netc
from netc._package import package_name
from netc.runtime._core import TARGETS
from support import python, run

USE = """
import sys, pickle, sir, netc
from netc.compiler.backend import engines
assert "Cython" not in sys.modules  # Later, SciPy imports it wherever it is installed.
assert isinstance(sir.model, netc.Model)
print(float(sir.simulate(30, "gillespie", runs=4, seed=1)["I"].sum()))
sir.simulate(1, "euler_maruyama", dt=0.1, root="transitions"), sir.model.diffusion()
sir.simulate(1)
print(sorted({"lark", "sympy"} & set(sys.modules)))
assert pickle.loads(pickle.dumps(sir.model)) == sir.model
"""


@pytest.fixture
def use(here):
    def call(prelude=""):
        done = python(prelude + USE, cwd=here, CC="/nonexistent", NETC_CACHE=str(here / "unused"))
        assert done.returncode == 0, done.stderr
        total, imported = done.stdout.splitlines()
        assert float(total) == run(netc.load("sir"), 30, "gillespie", runs=4)["I"].sum()
        return imported, done.stderr

    return call


def test_a_package_needs_no_compiler_and_no_parser(cli, here, use):
    assert cli("compile", "sir")[0] == 0
    assert use()[0] == "[]"
    loaded = python(
        "import sir, netc.runtime.kernels as k; sir.simulate(1, 'gillespie');"
        "print(k.load.cache_info().currsize)",
        cwd=here,
        CC="/nonexistent",
    )
    assert loaded.stdout == "1\n"


@pytest.mark.slow
def test_a_portable_package_is_built_for_the_baseline(cli, here, use):
    assert cli("compile", "sir", "--portable")[0] == 0
    assert json.loads((here / "sir/kernels.json").read_text())["target"] == "baseline"
    assert "runs from its source" not in use()[1]


@pytest.mark.skipif(len(TARGETS) == 1, reason="this CPU has only the baseline")
def test_a_package_for_another_cpu_says_so(cli, use):
    cli("compile", "sir")
    assert (
        "this CPU lacks"
        in use("import netc.compiler.backend.engines as e; e.TARGETS = ('baseline',)")[1]
    )


@pytest.mark.slow
def test_a_package_from_another_python_or_release_or_a_damaged_one(cli, here, use):
    cli("compile", "sir")
    use("import netc.compiler.backend.builds as c; c.SUFFIX = '.cpython-399.so'")
    use("import netc.compiler.backend.builds as c; c._headers = lambda: b'another release'")
    for path in [*here.glob("sir/*.so"), *here.glob("sir/*.pickle")]:
        path.write_bytes(path.read_bytes()[:99])
    assert "has a damaged kernel" in use()[1]
    about = here / "sir/model.json"
    about.write_text(about.read_text().replace('"format": 1', '"format": 99'))
    assert "upgrade netc" in python("import sir", cwd=here).stderr
    about.unlink()
    assert "run 'netc compile' again" in python("import sir", cwd=here).stderr


def test_format_1_opens_from_its_source_alone(here, use):
    """The three files that every later release must go on reading."""
    (here / "sir").mkdir()
    (here / "sir/model.net").write_text(netc.load("sir")._source.text)
    (here / "sir/model.json").write_text(
        '{"format": 1, "netc": "0.1.0", "file": "sir.net", "tables": {}}'
    )
    (here / "sir/__init__.py").write_text(
        "from netc._package import open_package as _open_package\n"
        "model = _open_package(__file__)\nsimulate = model.simulate\n"
    )
    assert use()[0] == "['lark', 'sympy']"


def test_compile_replaces_only_its_own(cli, here):
    assert cli("compile", "sir", "-o", "out")[0] == cli("compile", "sir", "-o", "out")[0] == 0
    (here / "out/sir/notes.txt").write_text("mine")
    status, _, errors = cli("compile", "sir", "-o", "out")
    assert (status, "did not write" in errors) == (1, True)
    assert (here / "out/sir/notes.txt").read_text() == "mine"


@pytest.mark.parametrize(
    ("name", "package"),
    [
        ("2024-sir", "model_2024_sir"),
        ("random", "random_model"),
        ("numpy", "numpy_model"),
        ("class", "class_model"),
        ("../é x", "é_x"),
    ],
)
def test_package_names_import_and_hide_nothing(name, package):
    assert package_name(name) == package
