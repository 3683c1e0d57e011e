"""The options of a simulation and the values that each takes."""

import math
from numbers import Integral, Real
from typing import Any

from netc._errors import UsageError, unknown
from netc.compiler.model.methods import METHODS

CHOICES = {
    "method": tuple(METHODS),
    "noise": ("all", "demographic", "environmental"),
    "root": ("cholesky", "transitions", "symmetric"),
    "engine": ("auto", "compiled", "interpreted", "sparse"),
    "failed": ("raise", "nan"),
}
_LEAST_WHOLE = {"runs": 1, "points": 2, "seed": 0, "threads": 1, "max_steps": 1}
_LEAST_WHOLE |= {"particles": 1, "replicates": 1, "starts": 1, "iterations": 1}
_LEAST_WHOLE |= {"chains": 1, "draws": 4, "warmup": 0}
_MOST_WHOLE = {"runs": 10**12, "points": 10**8, "threads": 4096, "max_steps": 10**18}
_MOST_WHOLE |= {"particles": 10**8}

DEFAULTABLE = (
    "until",
    "points",
    "method",
    "runs",
    "seed",
    "dt",
    "noise",
    "root",
    "rtol",
    "atol",
    "size",
)


def checked(name: str, value: Any) -> Any:
    """The value in its plain type: one of `CHOICES`, a whole number, or a positive number."""
    if name in CHOICES:
        if not isinstance(value, str) or value not in CHOICES[name]:
            raise unknown(name, value, CHOICES[name])
        return value
    if name == "seed" and hasattr(value, "bit_generator"):  # It moves on, as after any draw.
        return int(value.integers(2**63))
    if name == "seed" and hasattr(value, "generate_state"):
        return int(value.generate_state(1, "uint64")[0]) >> 1
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    is_finite = is_number and (isinstance(value, Integral) or math.isfinite(value))
    if name in _LEAST_WHOLE:
        if not is_finite or value != int(value) or value < _LEAST_WHOLE[name]:
            least = _LEAST_WHOLE[name]
            other = ", or a NumPy Generator or SeedSequence" if name == "seed" else ""
            raise UsageError(
                f"{name} must be a whole number of at least {least}{other}, not {value!r}"
            )
        if value > (most := _MOST_WHOLE.get(name, math.inf)):
            raise UsageError(f"{name} can be at most {most:,}, not {value!r}")
        return int(value)
    if name == "atol" and is_finite and value == 0:
        return 0.0
    if not is_finite or value <= 0:
        raise UsageError(f"{name} must be a positive number, not {value!r}")
    return float(value)
