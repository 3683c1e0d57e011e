"""`netc.fit`."""

from collections.abc import Mapping, Sequence
from typing import Any

from netc._errors import UsageError, unknown
from netc.compiler.model.options import checked
from netc.inference import by_loss, by_measurements
from netc.inference.fitting import LOSSES
from netc.inference.likelihoods.problem import RUN_ARGUMENTS, Study, free_names, particle_count
from netc.inference.observations.observing import observed
from netc.inference.optimisers.iterated_filtering import Surface
from netc.inference.parameters.transforms import Scales
from netc.inference.results import Fit
from netc.inference.runner import working
from netc.simulation.inputs import Seed, Values, settable
from netc.simulation.model import AnyModel, task_for, with_series
from netc.simulation.progress import ProgressOption


def fit(
    model: AnyModel,
    data: Any,
    free: Sequence[str],
    observe: Mapping[str, str] | None = None,
    time: str | Sequence[str] | None = None,
    t0: Any = None,
    *,
    loss: str | None = None,
    weights: Mapping[str, float] | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    train: tuple[Any, Any] | None = None,
    validate: tuple[Any, Any] | None = None,
    window: str | None = None,
    time_unit: str | None = None,
    starts: int = 8,
    seed: Seed = 0,
    level: float = 0.95,
    params: Values | None = None,
    initial: Values | None = None,
    scenario: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time_format: str | None = None,
    where: Mapping[str, Any] | None = None,
    repeated: str | None = None,
    count: bool = False,
    method: str | None = None,
    particles: int | None = None,
    iterations: int = 100,
    series: Values | None = None,
    progress: ProgressOption = None,
    executor: Any = None,
    checkpoint: Any = None,
    **options: Any,
) -> Fit:
    """Fits a model to data: by its `measurements`, or else its ODE by a loss.

    Args:
        data: A DataFrame, or a CSV, TSV or xlsx file.
        free: The parameters and initial values to estimate.
        observe: For each column, the output or expression that it measures. By default, the
            columns that are named after outputs. A stratified output is fitted to the rows of each
            label.
        time: The column of times: numbers, dates or periods. Or several, such as year and week.
        t0: When the model starts: by default 0, or for years and dates where the data does.
        loss: Without measurements: "least_squares" (the default), "poisson" or "negative_binomial".
        weights: A factor on each column's part of the loss.
        bounds: By name, in place of the model's ranges. Without either, a value keeps its sign.
        train, validate: The first and last time of each period. One implies the other.
        window: Whether an incidence covers the window that "end"s (the default) or "start"s at its
            time. A named week, month, season or year covers itself.
        time_unit: The model's unit, such as "days". Dates need it.
        starts, seed: How many starting points to try, and the seed that places them.
        level: Of the confidence intervals.
        sheet, decimal, dayfirst, time_format: For a file that leaves these open.
        where: The rows to read, as in {"state": "Aland"}. A list allows several values.
        repeated: Whether rows that share a time are "replicates" or parts of a "sum".
        count: Whether each row is one case, to be counted by its time.
        method: With measurements, by default the model's. All but the ODE use iterated filtering,
            with so many `particles` (1000) and `iterations`.
        checkpoint: A file that holds the work so far. The same call goes on from it.
        options: And `series`, `progress` and `executor`, as for `simulate`: `dt`, `size` and so on.
    """
    for name in options.keys() - RUN_ARGUMENTS:
        raise unknown("argument", name, RUN_ARGUMENTS)
    if loss not in (None, *LOSSES):
        raise unknown("loss", loss, LOSSES)
    if not 0 < checked("level", level) < 1:
        raise UsageError(f"level is a share such as 0.95, not {level}")
    starts, seed = checked("starts", starts), int(checked("seed", seed))
    free = free_names(free)
    options |= {"params": params, "initial": initial}
    task = task_for(with_series(model, series), scenario, None, options, free)
    names = settable(task.simulator.network, free)
    reading = {
        "observe": observe,
        "time": time,
        "t0": t0,
        "train": train,
        "validate": validate,
        "window": window,
        "time_unit": time_unit,
        "time_format": time_format,
        "where": where,
        "sheet": sheet,
        "decimal": decimal,
        "dayfirst": dayfirst,
        "repeated": repeated,
        "count": count,
    }
    seen = observed(task.simulator, data, reading | {"method": method})
    if not seen.are_measurements:
        if method not in (None, "ode") or particles is not None:
            raise UsageError(
                f"to be fitted by {method or 'particles'}, a model needs a 'measurements' section, "
                "with a line such as 'cases ~ poisson(incidence(onset))'"
            )
        question = by_loss.Question(
            task, seen.clock, observe, names, loss or LOSSES[0], weights, bounds, options
        )
        return by_loss.fit(question, starts, seed, level)
    if loss or weights:
        raise UsageError(
            "the model's measurements are its likelihood, so there is no loss or weights"
        )
    study = Study(task, seen, options | {"method": method})
    surface = Surface(Scales(study, names, bounds), particle_count(particles, 1000))
    settings = names, bounds, surface.particles, starts, checked("iterations", iterations), seed
    identity = study.identity("fit", *settings)
    with working("fitting", progress, executor, checkpoint, identity, study.threads) as work:
        return by_measurements.fit(surface, starts, iterations, seed, level, work)
