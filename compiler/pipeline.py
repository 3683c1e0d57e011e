"""The stages in order: text, tree, `Network`, drift and covariance and root, graph, kernel.

`netc compile` runs them all. A simulation asks for the same stages, each when it is first needed.
"""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from netc._errors import BuildError, SimulationError
from netc.compiler.backend import builds
from netc.compiler.backend.assembly import Assembly, assemble
from netc.compiler.backend.engines import is_worth_compiling, say_what_a_compiler_gains
from netc.compiler.backend.toolchain import Toolchain
from netc.compiler.derivation.forms import Forms
from netc.compiler.model.methods import METHODS
from netc.compiler.model.network import Network
from netc.compiler.model.source import Files, Source
from netc.compiler.steps.variant import variant_for
from netc.grammar.diagnostics import Report
from netc.grammar.text import normalise


class Compiled(NamedTuple):
    forms: dict[str, bytes]  # By the name of the file.
    kernels: dict[str, Path]  # By the key of the source.


def read(source: Source, folder: Path | None = None) -> tuple[Source, Network]:
    """The network, and the source with the tables that `csv()` found at or below `folder`."""
    # Imported here, so that a compiled package opens without lark.
    from netc.compiler.checking.document import check
    from netc.compiler.checking.reading import prepare_parser
    from netc.grammar.parser import parse

    files, report = Files(source, folder), Report(source.file, normalise(source.text))
    prepare_parser()
    tree = parse(report)  # lark
    network = check(tree, report, files.read)  # The stoichiometry and the rates.
    return files.source, network


def build(network: Network, target: str) -> Compiled:
    forms = Forms(network).files() | Forms(network.untallied).files()  # SymPy
    steps = _assemblies(network)  # The graph, and each method's step on it.
    worthy = filter(is_worth_compiling, steps)
    sources = {text for s in worthy for text in (s.kernel_source, s.general_source)}  # Cython
    try:
        Toolchain.find(target)
    except BuildError as error:
        say_what_a_compiler_gains(str(error))
        return Compiled(forms, {})
    with ThreadPoolExecutor() as pool:
        kernels = pool.map(lambda source: builds.kernel(source, target), sources)  # C
        return Compiled(forms, dict(zip(map(builds.source_key, sources), kernels, strict=True)))


def _assemblies(network: Network) -> Iterator[Assembly]:
    """For each stochastic method that can run the model, with the model's defaults."""
    defaults = network.defaults
    root = str(defaults["root"]) if "root" in defaults else None
    for method in (method for method in METHODS.values() if method.is_stochastic):
        noise = (
            str(defaults.get("noise", "all"))
            if method.diffuses or method.has_gamma_noise
            else "demographic"
        )
        with suppress(SimulationError):
            variant = variant_for(network, method, noise, root, is_sized="size" in defaults)
            yield assemble(network, variant)
            if method.partner:
                yield assemble(network, variant._replace(algorithm=method.partner))
