"""What, besides the network, decides a program, and whether a method can run a network at all."""

from typing import NamedTuple

from netc._errors import SimulationError, UsageError
from netc.compiler.model.methods import Algorithm, Method
from netc.compiler.model.network import Network
from netc.compiler.steps.extensions import Covariance, Sensitivities


class Variant(NamedTuple):
    method: Method
    noise: str = "all"
    root: str | None = None
    is_sized: bool = False  # It runs the network of `sizing.in_counts`.
    logs_jumps: bool = False
    algorithm: Algorithm | None = None  # One of the method's. By default, netc chooses.
    extra_outputs: tuple[str, ...] = ()  # Definitions and parameters to record.
    extension: Covariance | Sensitivities | None = None
    extended_outputs: tuple[str, ...] = ()  # Those that the extension adds to.
    weighed: tuple[str, ...] = ()  # The measurements by which a filter weighs its particles.


def variant_for(
    network: Network,
    method: Method,
    noise: str,
    root: str | None,
    engine: str = "auto",
    *,
    is_sized: bool = False,
) -> Variant:
    name = method.name
    if engine == "sparse" and not method.takes_every_jump:
        raise UsageError(f"the sparse engine runs gillespie, not {name}")
    if not method.is_stochastic:
        return Variant(method)
    if (row := network.signed_row) is not None:
        raise SimulationError(
            f"{network.describe_row(row)} has a signed rate, as from a rate rule or a reversible "
            f"law, and {name} needs a propensity for each direction. Use ode, or split the row."
        )
    if not is_sized and noise != "environmental":
        network.require_size(name)
    if method.diffuses:
        return Variant(method, noise, root, is_sized)
    if noise == "environmental" and method.has_gamma_noise:
        raise SimulationError(
            f"{name} moves whole individuals, so it always has demographic noise. For "
            "noise='environmental', use euler_maruyama."
        )
    lacks = [process for process in network.noise if not (process.rows and method.has_gamma_noise)]
    if noise == "environmental" or (lacks and noise != "demographic"):
        kind = "white" if method.has_gamma_noise else "environmental"
        other = " or euler_multinomial" if lacks and all(p.rows for p in network.noise) else ""
        raise SimulationError(
            f"{name} has no {kind} noise. Pass noise='demographic' (--noise demographic) "
            f"to leave the model's noise section out, or use euler_maruyama{other}."
        )
    if (row := network.fractional_row) is not None:
        raise SimulationError(
            f"{network.describe_row(row)} changes a state by a fraction, and {name} "
            "counts whole individuals. Use ode or euler_maruyama."
        )
    algorithm = None
    if method.takes_every_jump and engine != "auto":
        algorithm = method.if_large if engine == "sparse" else method.algorithm
    return Variant(
        method, noise if network.noise else "demographic", None, is_sized, algorithm=algorithm
    )
