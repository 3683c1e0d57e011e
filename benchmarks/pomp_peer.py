"""Two measles models in pypomp, vectorized over particles and drawing with its fast samplers.

Each takes the folder of data and returns a runner: from a number of particles and a seed to the
log likelihood by one bootstrap filter. The first run with each number of particles compiles.
"""

import os
import sys

import numpy as np
import pandas as pd

# Given as a count, not as `dt`, so that the loop over steps has a fixed length.
STEPS_PER_WEEK = 7


def use_one_thread():
    """Confines the runs of XLA, though not its compiling, to one thread. Sets no affinity."""
    if "jax" in sys.modules:
        raise RuntimeError("use_one_thread() must be called before JAX is imported")
    os.environ["JAX_PLATFORMS"] = "cpu"
    os.environ["PJRT_NPROC"] = "1"


def _runner(cases, values, step, **parts):
    import jax
    import pypomp

    model = pypomp.Pomp(
        ys=cases.astype(float),
        theta=pypomp.PompParameters(values),
        rproc=pypomp.vectorized(step),
        nstep=STEPS_PER_WEEK,
        accumvars=["C"],
        **parts,
    )
    # The functional interface skips the bookkeeping of results.
    struct = model.to_struct()
    theta = jax.numpy.array([[values[name] for name in struct.param_names]])

    def run(particles, seed):
        keys = jax.random.key(seed).reshape(1, 1)
        return pypomp.functional.pfilter(struct, theta, particles, keys)["logLik"].item()

    return run


def consett(folder):
    """SIR with negative binomial reports, over the first 42 weeks of 1948."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.special import gammaln, xlogy
    from pypomp.random import fast_binomial

    values = {"beta": 3.62925, "mu": 2.0, "rho": 0.0556942, "eta": 0.612564, "N": 38e3, "k": 10.0}

    def start(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * theta_["N"]), "I": 1.0, "C": 0.0}

    def step(X_, theta_, key, covars, t, dt):
        x, p, keys = X_, theta_, jax.random.split(key)
        infected = fast_binomial(keys[0], x["S"], -jnp.expm1(-p["beta"] * x["I"] / p["N"] * dt))
        recovered = fast_binomial(keys[1], x["I"], -jnp.expm1(-p["mu"] * dt))
        return {"S": x["S"] - infected, "I": x["I"] + infected - recovered, "C": x["C"] + recovered}

    def density(Y_, X_, theta_, covars, t):
        y, k, mean = Y_["cases"], theta_["k"], theta_["rho"] * X_["C"]
        ways = gammaln(y + k) - gammaln(k) - gammaln(y + 1)
        return ways - k * jnp.log1p(mean / k) + xlogy(y, mean / (mean + k))

    cases = pd.read_csv(folder / "consett_1948.csv", index_col="week").loc[1:42]
    return _runner(cases, values, step, statenames=list("SIC"), t0=0.0, rinit=start, dmeas=density)


def _london_covariates(folder, t0, weeks):
    """The covariates at each step, with the calendar: single precision blurs the day of a year."""
    dt = 1 / 365.25
    times = t0 + dt * np.arange(STEPS_PER_WEEK * weeks + 1)
    monthly = pd.read_csv(folder / "london_covariates.csv", index_col="time")
    columns = {name: np.interp(times, monthly.index, monthly[name]) for name in monthly}
    day = np.round(times % 1 / dt, 4)
    terms = [(7, 100), (115, 199), (252, 300), (308, 356)]
    columns["term"] = sum((first <= day) & (day <= last) for first, last in terms)
    columns["pulse"] = abs(times % 1 - 251 / 365) < dt / 2
    return pd.DataFrame(columns, index=times, dtype=float)


def london(folder):
    """The SEIR model of He, Ionides and King (2010), from 1950 to 1963."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.special import log_ndtr
    from pypomp.random import fast_binomial, fast_gamma, fast_poisson

    values = {"R0": 56.8, "mu": 0.02, "sigma": 28.9, "gamma": 30.4, "alpha": 0.976, "iota": 2.9}
    values |= {"rho": 0.488, "sigma_SE": 0.0878, "psi": 0.116, "cohort": 0.557, "amplitude": 0.554}
    shares = {"S": 0.0297, "E": 5.17e-5, "I": 5.14e-5, "C": 0.0}

    def start(theta_, key, covars, t0):
        return {name: jnp.round(covars["pop"] * s / 0.9998031) for name, s in shares.items()}

    def leave(key, count, rate, death, dt):
        """How many leave a state, and how many of them do so alive."""
        keys = jax.random.split(key)
        gone = fast_binomial(keys[0], count, -jnp.expm1(-(rate + death) * dt))
        return gone, gone - fast_binomial(keys[1], gone, death / (rate + death))

    def step(X_, theta_, key, covars, t, dt):
        x, p, keys = X_, theta_, jax.random.split(key, 5)
        shape, variance = x["S"].shape, p["sigma_SE"] ** 2
        entry = covars["birthrate"] * ((1 - p["cohort"]) * dt + p["cohort"] * covars["pulse"])
        born = fast_poisson(keys[0], jnp.full(shape, entry))
        noise = fast_gamma(keys[1], jnp.full(shape, dt / variance)) * variance / dt
        season = 1 + p["amplitude"] * (covars["term"] / 0.7589 - 1)
        beta = p["R0"] * (p["gamma"] + p["mu"]) * season
        force = beta * (x["I"] + p["iota"]) ** p["alpha"] / covars["pop"] * noise
        from_s, exposed = leave(keys[2], x["S"], force, p["mu"], dt)
        from_e, infectious = leave(keys[3], x["E"], p["sigma"], p["mu"], dt)
        from_i, recovered = leave(keys[4], x["I"], p["gamma"], p["mu"], dt)
        return {
            "S": x["S"] + born - from_s,
            "E": x["E"] + exposed - from_e,
            "I": x["I"] + infectious - from_i,
            "C": x["C"] + recovered,
        }

    def density(Y_, X_, theta_, covars, t):
        y, mean = Y_["cases"], theta_["rho"] * X_["C"]
        sd = jnp.sqrt(mean * (1 - theta_["rho"] + theta_["psi"] ** 2 * mean)) + 1e-6
        # Reflected into the lower tail, where the difference keeps its digits.
        upper, lower = (log_ndtr((half - abs(y - mean)) / sd) for half in (0.5, -0.5))
        between = upper + jnp.log(-jnp.expm1(lower - upper))
        return jnp.where(y > 0, between, log_ndtr((0.5 - mean) / sd))

    cases = pd.read_csv(folder / "london_cases.csv", index_col="time")[["cases"]]
    t0 = float(cases.index[0]) - 7 / 365.25
    covars = _london_covariates(folder, t0, len(cases))
    parts = {"statenames": list(shares), "rinit": start, "dmeas": density}
    return _runner(cases, values, step, t0=t0, covars=covars, **parts)
