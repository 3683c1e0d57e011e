"""Finds the kernel for a program: in a compiled package, in the cache, or the interpreter."""

import json
import warnings
from pathlib import Path

from netc._errors import BuildError
from netc.compiler import cache
from netc.compiler.backend import builds
from netc.compiler.backend.assembly import Assembly
from netc.runtime import kernels
from netc.runtime._core import TARGETS

# Operations in a step. Above this the C compiler takes longer than it is likely to save.
LARGEST_COMPILED = 3000

MANIFEST = "kernels.json"


def is_worth_compiling(assembly: Assembly) -> bool:
    variant = assembly.space.variant
    if assembly.step is None:
        return False
    # Most of the time goes to the log, to the root, or to draws that the interpreter does faster.
    is_elsewhere = variant.logs_jumps or variant.root == "symmetric" or variant.method.needs_dt
    return assembly.step_size <= LARGEST_COMPILED and not is_elsewhere


def kernel(assembly: Assembly, engine: str, package: Path | None) -> int:
    """The address of a kernel. All of them give the same results, bit for bit."""
    if assembly.step is None:
        return 0
    if engine == "interpreted" or (engine == "auto" and not is_worth_compiling(assembly)):
        return kernels.interpreter()
    if package and (address := _packaged(assembly, package)):
        return address
    try:
        path = builds.kernel(assembly.kernel_source, kernels.best_target())
        try:
            return kernels.load(path)
        except ImportError as error:
            path.unlink(missing_ok=True)
            raise BuildError(
                f"the kernel that was built cannot be loaded: {error}. "
                "Check CC and CFLAGS, and that the cache's disk allows programs to run."
            ) from None
    except BuildError:
        if package and engine == "auto":
            return kernels.interpreter()  # A compiled package promises to need no compiler.
        raise


def _packaged(assembly: Assembly, package: Path) -> int | None:
    try:
        manifest = json.loads((package / MANIFEST).read_text(encoding="utf-8"))
        name = manifest["kernels"].get(builds.source_key(assembly.kernel_source))
        if name is None:
            return None
        if manifest["target"] not in TARGETS:
            reason = f"was built for {manifest['target']}, which this CPU lacks"
        elif not cache.is_intact(package / name):
            reason = "has a damaged kernel"
        else:
            return kernels.load(package / name)
    except FileNotFoundError:
        return None  # The model was pickled, and its package is not on this machine.
    except (OSError, ValueError, KeyError, ImportError) as error:
        reason = f"cannot be loaded ({error})"
    warnings.warn(
        f"the package {package.name} {reason}, so it runs from its source. "
        "Run 'netc compile' again, with --portable if it is for other machines.",
        stacklevel=2,
    )
    return None
