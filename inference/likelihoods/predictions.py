"""What a study predicts for its own data: along the ODE, or from the filter one time earlier."""

from collections.abc import Sequence

import numpy as np

from netc.inference.likelihoods.particles import Particles
from netc.inference.likelihoods.problem import Study
from netc.runtime.program import Floats
from netc.simulation import inputs, measuring

SHARES = (0.05, 0.25, 0.5, 0.75, 0.95)

_SAMPLE = 1000


def predictions(
    study: Study, values: Sequence[inputs.Overrides], particles: int, seed: int
) -> tuple[Floats, dict[str, Floats]]:
    """The mean by series and row, and for each series the quantiles of new data by row.

    Rows that are not fitted are predicted without their own data.
    """
    clock, each = study.clock, -(-_SAMPLE // len(values))
    engine = Particles(study, clock.edges(range(len(study.laws))))
    parts: list[list[Floats]] = []
    for number, overrides in enumerate(values):
        if study.is_exact:
            parts.append([part.repeat(each, axis=1) for part in study.arguments(overrides)])
            continue
        sample = engine.run(overrides, particles, seed + number, sampled=each).sample.transpose(
            1, 2, 0
        )
        parts.append(
            [
                np.full((len(law.arguments), sample.shape[1], len(clock.trains)), np.nan)
                for law in study.laws
            ]
        )
        for index, (series, _, rows, times) in enumerate(engine.channels):
            parts[-1][series][..., rows] = engine.arguments(sample, index)[..., times]
    means, bands, generator = [], {}, np.random.default_rng(seed)
    for name, law, *own in zip(clock.data.series, study.laws, *parts, strict=True):
        arguments = np.concatenate(own, axis=1)
        uniforms = generator.uniform(1e-12, 1, arguments.shape[1:])
        mean, drawn = (
            np.ma.masked_invalid(measuring.apply(law.name, part, uniforms, arguments))
            for part in ("mean", "draw")
        )
        means.append(mean.mean(axis=0).filled(np.nan))
        columns = (column.compressed() for column in drawn.T)
        bands[name] = np.transpose(
            [np.quantile(c if c.size else [np.nan], SHARES) for c in columns]
        )
    return np.array(means), bands
