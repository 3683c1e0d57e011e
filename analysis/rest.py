"""Where the ODE comes to rest from a given state, and the disease-free state in particular."""

from collections import deque
from typing import NamedTuple

import numpy as np

from netc.analysis.display import listed
from netc.analysis.flow import flow
from netc.analysis.system import Mask, System, finite
from netc.runtime.program import Floats

_DECADES = 14


class DiseaseFree(NamedTuple):
    state: Floats
    recovery: Floats  # Takes the initial state to the same population with no one infected.
    totals: Floats
    changes: Floats  # Without the rows that bring infection from outside.
    is_at_rest: bool


def settle(system: System, start: Floats, support: Mask, changes: Floats) -> Floats | None:
    """The equilibrium that the path from `start` approaches or circles, if there is one."""
    totals, moves = system.totals(support, changes)[:, support], changes[support]

    def whole(part: Floats) -> Floats:
        state = np.zeros(system.size)
        state[support] = part
        return state

    def drift(part: Floats) -> Floats:
        return moves @ system.rates(whole(part))

    def jacobian(part: Floats) -> Floats:
        return moves @ finite(system.slopes(whole(part))[:, support])

    def newton(part: Floats) -> Floats | None:
        for _ in range(40):
            matrix, residual = jacobian(part), drift(part)
            sizes = np.abs(matrix).max(axis=1) + 1e-300
            if not np.isfinite(residual).all():
                return None
            errors = np.concatenate([residual / sizes, totals @ (part - start[support])])
            step = np.linalg.lstsq(
                np.vstack([matrix / sizes[:, None], totals]), errors, rcond=None
            )[0]
            part, size = part - step, max(np.abs(part).max(), 1e-3 * system.scale)
            if np.abs(step).max() <= 1e-11 * size:
                return (
                    np.where(np.abs(part) < 1e-10 * size, 0, part)
                    if np.abs(errors).max() <= 1e-8 * size
                    else None
                )
        return None

    now, root = start[support], None
    if not drift(now).any():
        return start
    horizon = 1 / (np.abs(jacobian(now)).max() or 1.0)
    follow = flow(system, changes * support[:, None])
    with np.errstate(all="ignore"):
        for _ in range(_DECADES):
            horizon *= 10
            later = follow(whole(now), horizon)
            if later is None or not np.abs(later).max() < 1e15 * system.scale:
                break
            now, root = later[support], newton(later[support])
            if root is not None and np.abs(root - now).max() <= 1e-4 * max(
                np.abs(root).max(), system.scale
            ):
                return whole(root)
    is_circled = root is not None and root.min() > 0 and np.abs(now).max() < 1e3 * root.max()
    return whole(root) if root is not None and is_circled else None


def recovery(system: System, infected: Mask) -> Floats:
    """The matrix that returns each infected state to the nearest healthy one that it comes from."""
    sources: dict[int, list[int]] = {}
    for change in system.network.changes:
        for state in (state for state, amount in change.items() if amount > 0):
            sources.setdefault(state, []).extend(other for other, n in change.items() if n < 0)
    matrix = np.diag(~infected).astype(float)
    for state in np.flatnonzero(infected).tolist():
        queue, seen = deque([state]), {state}
        while queue and infected[queue[0]]:
            fresh = [other for other in sources.get(queue.popleft(), ()) if other not in seen]
            seen.update(fresh)
            queue += fresh
        if queue:
            matrix[queue[0], state] = 1
    return matrix


def without_imports(system: System, infected: Mask) -> tuple[Floats, list[int]]:
    """The changes without the rows that infect when no one is infected, and those rows."""
    happens = finite(system.rates(system.samples(~infected, 3))).any(axis=1)
    imports = happens & (system.changes[infected] > 0).any(axis=0)
    return system.changes * ~imports, np.flatnonzero(imports).tolist()


def disease_free(system: System) -> DiseaseFree:
    infected = system.infected(system.diseases)
    changes, imports = without_imports(system, infected)
    if imports:
        system.caution(
            f"Infection arrives from outside ({listed(system.row_names(imports))}), so no state is "
            "free of disease. The numbers are those of the model without these rows."
        )
    healing = recovery(system, infected)
    start = healing @ system.initial
    state = settle(system, start, ~infected, changes)
    is_at_rest = state is not None and state.min() >= 0 and (state.any() or not start.any())
    if state is None or not is_at_rest:
        system.caution(
            "Without disease the population does not come to rest at a positive size. The numbers "
            "are those of the initial population, with the infected returned to health."
        )
        state = start
    return DiseaseFree(state, healing, system.totals(~infected, changes), changes, bool(is_at_rest))
