"""The linear noise approximation: a normal law around the ODE's path."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from netc._errors import AccuracyWarning, AnalysisError
from netc.compiler.model.network import family
from netc.compiler.model.options import checked
from netc.compiler.steps.extensions import Covariance
from netc.simulation import doubts, starts
from netc.simulation.inputs import Overrides
from netc.simulation.simulator import Simulator

_LARGEST = 80  # States. The unknowns grow as their square.


def lna(simulator: Simulator, times: Any, noise: str, **arguments: Any) -> xr.Dataset:
    network = simulator.network
    states = list(network.state_index)
    if len(states) > _LARGEST:
        raise AnalysisError(
            f"the linear noise approximation takes at most {_LARGEST} states; use summarize"
        )
    for event in network.events:
        if event.draws:
            raise AnalysisError(
                f"the event on line {event.line} draws at random, which the linear noise "
                "approximation leaves out. Simulate an ensemble."
            )
        used = network.needed_by(event.expressions()) + [name for name, _ in event.assignments]
        if not event.assignments or not network.state_index.keys().isdisjoint(used):
            raise AnalysisError(
                f"the event on line {event.line} reads or sets a state, and the linear noise "
                "approximation follows only events on parameters and time. Simulate an ensemble."
            )
    plan = simulator.plan(
        times, method="ode", record=list(dict.fromkeys(map(family, states))), **arguments
    )
    if plan.is_ensemble:
        raise AnalysisError("lna takes one value for each name, not one per run")
    if checked("noise", noise) != "environmental":
        if plan.size is None:
            network.require_size("lna")
        simulator.warn_of_units(plan, "lna")
        doubts.warn_of_table(network)
    if plan.size:
        first = starts.resolved(simulator.numeric, plan.overrides)
        first[network.moved] = starts.counted(network, first, plan.size)[network.moved] / plan.size
        point = plan.overrides.shared.copy()
        point[len(network.parameters) : -1] = first[:, 0]
        plan = replace(plan, overrides=Overrides(point, {}))
    variant = plan.variant._replace(extension=Covariance(noise, plan.size or 1.0))
    outcome = simulator.run(replace(plan, variant=variant))
    doubts.warn(network, plan, outcome.log)
    if outcome.jumped_at < plan.times[-1]:
        warnings.warn(
            f"A rate jumps at a threshold of the states at t = {outcome.jumped_at:.6g}, which the "
            "linear noise approximation cannot follow: the covariance is wrong from then on. "
            "Smooth the test, or simulate an ensemble.",
            AccuracyWarning,
            stacklevel=3,
        )
    values = outcome.values[:, 0].T
    covariance = np.empty((len(plan.times), len(states), len(states)))
    rows, columns = np.triu_indices(len(states))
    covariance[:, rows, columns] = covariance[:, columns, rows] = values[:, len(states) :]
    return xr.Dataset(
        {
            "mean": (("time", "state"), values[:, : len(states)]),
            "covariance": (("time", "state", "state_2"), covariance),
        },
        {"time": plan.times, "state": states, "state_2": states},
    )
