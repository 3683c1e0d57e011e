"""`netc.forecast`."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from netc._errors import AccuracyWarning, SimulationError, UsageError, noting, unknown
from netc.compiler.model.network import family
from netc.compiler.model.options import checked
from netc.inference.likelihoods.particles import Particles
from netc.inference.likelihoods.problem import Problem
from netc.inference.observations.timeline import Timeline
from netc.inference.results import Fit, Likelihood, Posterior, Profile
from netc.runtime.program import Floats, Records
from netc.simulation import changes, inputs, provenance, results, running
from netc.simulation.model import with_series
from netc.simulation.plan import Plan
from netc.simulation.progress import ProgressOption, reporter
from netc.simulation.simulator import Simulator

_MOST_FILTERS = 250  # Draws of a posterior, each of which needs a filter of its own.
_RUNS = 1000


class Basis(NamedTuple):
    """What a forecast goes on from."""

    problem: Problem
    values: Floats  # By draw and free value.


def basis_of(found: Any) -> Basis:
    found = found._fit if isinstance(found, Profile) else found
    if not isinstance(found, Likelihood | Fit | Posterior) or found.recipe is None:
        raise UsageError(
            f"forecast takes a result of likelihood, fit, profile or sample, not {found!r:.60}"
        )
    if isinstance(found, Posterior):
        return Basis(Problem(found.recipe), found._draws)
    values = list(found.params.values()) if isinstance(found, Fit) else []
    return Basis(Problem(found.recipe), np.array([values]))


def forecast(
    found: Any,
    times: Any,
    *,
    runs: int | None = None,
    scenario: str | None = None,
    seed: inputs.Seed | None = None,
    params: inputs.Values | None = None,
    series: inputs.Values | None = None,
    record: Sequence[str] | None = None,
    threads: int | None = None,
    progress: ProgressOption = None,
    executor: Any = None,
) -> xr.Dataset:
    """Simulates on from the state that the data leaves, with a posterior's values if there is one.

    Args:
        found: A result of `likelihood`, `fit`, `profile` or `sample`.
        times: The model's times from the last fitted one on, or a last time, which is reached in
            the data's own steps. Dates and periods will do if the data has them.
        runs: By default 1000. The same seed gives the same starts under any scenario.
        scenario, params, series: They hold from the end of the data on. In a scenario such as
            `beta = beta / 2`, the right side is the value that each run has by then.
        record: By default the states, the observables and the measurements.
    """
    basis = basis_of(found)
    clock, network = basis.problem.clock, basis.problem.task.simulator.network
    end = float(np.nanmax(clock.closes[:, clock.trains]))
    with noting() as notes:
        wanted = _times(clock, times, end)
    task = replace(basis.problem.task, model=with_series(basis.problem.task.model, series))
    measured = list(dict.fromkeys(map(family, network.measured)))
    options = {
        **basis.problem.recipe.options,
        "runs": checked("runs", _RUNS if runs is None else runs),
        "seed": seed,
    }
    options |= {"record": [*network.outputs, *measured] if record is None else record}
    options |= {"max_steps": None, "threads": threads or options.get("threads")}
    plan = task.simulator.plan(np.union1d([end], wanted), **options)
    plan = replace(plan, is_ensemble=True, part_number=1)

    with noting() as later, reporter(progress, "forecasting") as report:
        is_filtered = plan.variant.method.is_stochastic
        values, ends = _ends(basis, plan, running.part_of(report, 0, 1, 2))
        overrides = _overrides(basis, plan, values)
        old = changes.carrying(network, overrides.points(), ends)
        overrides, changed = _changed(task.simulator, overrides, old, scenario, params)
        new = changes.carrying(network, overrides.points(), ends)
        ends = changes.with_moved_events(task.simulator.numeric, old, new, (clock.start, end), ends)
        for column, index in enumerate(
            network.assigned_parameters, -len(network.assigned_parameters)
        ):
            if index in changed:
                ends.records[:, column] = overrides.per_run.get(index, overrides.shared[index])
        plan = replace(plan, overrides=overrides, resumed=ends, keeps_records=True)
        outcome = running.run(
            task, plan, executor, running.part_of(report, int(is_filtered), 1, 1 + is_filtered)
        )
        running.caution(task.simulator, plan, outcome.log)
    result = results.dataset(network, plan, outcome).sel(time=wanted)
    result = result.assign_coords(clock.coordinates(wanted) | _openings(clock, plan.times, wanted))
    provenance.write_runs(result, task, plan, outcome)
    provenance.write_forecast(result, clock.start, scenario)
    provenance.write_notes(result, notes + later)
    result.encoding["observed"] = _observed(basis)
    return result


def _times(clock: Timeline, times: Any, end: float) -> Floats:
    given = np.atleast_1d(times)
    if given.dtype.kind in "MUO" and clock.data.times.kind != "number":
        spans = [clock.data.times.span_of(time, "times") for time in given]
        given = np.array(
            [span.end if clock.data.times.are_periods else span.start for span in spans]
        )
        given = (given - clock.origin) * clock.scale
    wanted = inputs.numbers("times", given)
    wanted = np.where(np.abs(wanted - end) <= 1e-12 * abs(end), end, wanted)
    if (
        wanted.ndim != 1
        or not wanted.size
        or wanted[0] < end
        or wanted[-1] == end
        or (np.diff(wanted) <= 0).any()
    ):
        raise UsageError(f"the data ends at t = {end:.10g}, so times must rise from there or later")
    if np.ndim(times):
        return wanted
    grid, last = clock.continued(end, wanted[0]), wanted[0]
    if grid is None:
        return np.linspace(end, last, 101)
    lengths = [np.nanmedian(own) for own in clock.closes - clock.opens if np.nanmax(own) > 0]
    step = grid[-1] - grid[-2]
    if lengths and grid[-1] - last > 1e-6 * step:
        _warn(
            f"The last window is {last - grid[-2]:g} long and not {step:g}, so its incidence is "
            f"low. The whole one ends at t = {grid[-1]:.10g}."
        )
    if max(lengths, default=0) > 1.5 * step:
        _warn(
            f"Each incidence of the forecast covers {step:g}, but some of the data's cover "
            f"{max(lengths):g}. To compare with those, list times that far apart."
        )
    return np.append(grid[:-1], last)


def _openings(clock: Timeline, grid: Floats, wanted: Floats) -> dict[str, Any]:
    """Where each time's window opens, in the data's own terms, if that has an incidence."""
    if not (clock.closes > clock.opens).any():
        return {}
    starts = clock.origin + np.append(grid[0], grid[:-1])[-len(wanted) :] / clock.scale
    return {"since": ("time", replace(clock.data.times, starts=starts).values)}


def _warn(text: str) -> None:
    warnings.warn(text, AccuracyWarning, stacklevel=4)


def _ends(basis: Basis, plan: Plan, report: Any) -> tuple[Floats, Records]:
    """Each run's values, and its record at the end of the data."""
    generator = np.random.default_rng([plan.seed, 1])
    is_filtered = plan.variant.method.is_stochastic
    count = min(plan.runs, len(basis.values), _MOST_FILTERS if is_filtered else plan.runs)
    draws = basis.values[generator.choice(len(basis.values), count, replace=False)]
    owners = np.arange(plan.runs) % count
    if not is_filtered:
        past = np.unique([basis.problem.clock.start, plan.times[0]])
        solved = basis.problem.task.simulator.plan(past, record=(), **basis.problem.recipe.options)
        solved = replace(
            solved, overrides=_overrides(basis, solved, draws), runs=count, keeps_records=True
        )
        outcome = basis.problem.task.simulator.run(solved)
        assert outcome.records is not None
        assert outcome.queues is not None
        return draws[owners], Records(outcome.records, outcome.queues).of(owners)
    parts, engine = [], Particles(basis.problem, basis.problem.grid)
    for number, values in enumerate(draws):
        own = int((owners == number).sum())
        for attempt in range(4):  # A filter that dies out gets more particles.
            size = max(basis.problem.recipe.particles, own, 256) * 4**attempt
            overrides, seed = (
                basis.problem.overrides(values),
                int(generator.integers(2**63)),
            )
            if ends := engine.run(overrides, size, seed, keeps_ends=True).ends:
                break
        else:
            raise SimulationError(
                "no particle reaches the end of the data: netc.likelihood says why"
            )
        parts.append(ends.of(generator.choice(size, own, replace=False)))
        report((number + 1) / count)
    joined = Records(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    return draws[owners], joined.of(np.argsort(np.argsort(owners, kind="stable")))


def _overrides(basis: Basis, plan: Plan, values: Floats) -> inputs.Overrides:
    """The point stays at the start of the data, where its initial values were worked out."""
    network, shared, per_run = (
        basis.problem.task.simulator.network,
        plan.overrides.shared.copy(),
        {},
    )
    shared[-1] = basis.problem.clock.start
    for name, column in zip(basis.problem.free.names, values.T, strict=True):
        kind = "state" if name in network.state_index else "parameter"
        (place,) = inputs.places(network, kind, name)
        if len(basis.values) > 1:
            per_run[place] = column
        else:
            shared[place] = column[0]
    return inputs.Overrides(shared, per_run)


def _changed(
    simulator: Simulator,
    old: inputs.Overrides,
    points: Floats,
    scenario: str | None,
    params: inputs.Values | None,
) -> tuple[inputs.Overrides, set[int]]:
    """With a scenario's parameters and then the caller's, and which parameters those are."""
    network, numeric, runs = simulator.network, simulator.numeric, points.shape[1]
    if scenario is not None and scenario not in network.scenarios:
        raise unknown("scenario", scenario, network.scenarios)
    formulas = dict(network.scenarios[scenario].values) if scenario else {}
    if states := [name for name in formulas if name in network.state_index]:
        raise UsageError(
            f"the scenario '{scenario}' sets the initial value of {states[0]}, but a forecast "
            "starts from the state that the data leaves. Move individuals with an event."
        )
    new = changes.of_scenario(numeric, formulas, points)
    given = inputs.overrides(numeric, params, None)
    if given.runs not in (None, runs):
        raise UsageError(f"runs is {runs}, but the arrays have {given.runs} values, one per run")
    for index in (
        index for name in params or () for index in inputs.places(network, "parameter", name)
    ):
        new[index] = given.per_run.get(index, given.shared[[index]])
    _require_effect(simulator, old, set(new))
    shared, per_run = old.shared.copy(), dict(old.per_run)
    for index, values in new.items():
        per_run.pop(index, None)
        shared[index] = values[0]
        if np.ptp(values):
            per_run[index] = values
    return inputs.Overrides(shared, per_run), set(new)


def _require_effect(simulator: Simulator, old: inputs.Overrides, changed: set[int]) -> None:
    """A parameter that events assign is carried over, so a change cannot reach it by a formula."""
    network = simulator.network
    for index in {*network.assigned_parameters} - changed:
        if index in old.per_run or not np.isnan(old.shared[index]):
            continue
        name = network.parameters[index].name
        for source in network.needed_by([network.parameters[index].value]):
            if network.parameter_index.get(source) in changed:
                raise UsageError(
                    f"'{name}' starts from '{source}', but an event assigns it, so a forecast "
                    f"carries it over and the new '{source}' cannot reach it. Set '{name}' too."
                )


def _observed(basis: Basis) -> dict[str, tuple[Floats, Floats]]:
    """For a figure: the data's values at the model's times, by the output that they measure."""
    data = basis.problem.clock.data.series
    outputs = basis.problem.outputs
    return {
        name: (times.copy(), one.values.copy())
        for name, times, one in zip(outputs, basis.problem.clock.closes, data.values(), strict=True)
    }
