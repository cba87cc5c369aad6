"""Fit noisy copies of known epidemics, and count the true intervals: `python benchmarks/fits.py`.

The noiseless data come from the Gauss scheme, which shares no discretisation with the fit's simulations.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # Before NumPy loads.

import numpy as np

import tbnlp

WEEKS = np.arange(1, 21)
EPIDEMIC = tbnlp.Problem(
    horizon=20,
    minimize="integral(u^2 + I/1e4)",
    parameters={"beta": 0.5, "gamma": 0.3, "tau": 0, "rho": 0.5},
    states={"S": 9900, "I": 100},
    controls={"u": {}},
    definitions={"new": "beta*S*I(t - tau)/1e4", "reported": "rho*new"},
    measures={"all_reported": "integral(reported)"},
    dynamics={"S": "-new", "I": "new - gamma*I"},
)
RANGES = {"beta": [0, 3], "gamma": [0, 2], "order": [0.5, 1], "tau": [0, 3], "rho": [0, 1]}
DISPERSION = 10
NOISES = {
    "normal": lambda generator, means: generator.normal(means, 10),
    "lognormal": lambda generator, means: generator.lognormal(np.log(means), 0.1),
    "poisson": lambda generator, means: generator.poisson(means),
    "negative-binomial": lambda generator, means: generator.negative_binomial(
        DISPERSION, DISPERSION / (DISPERSION + means)
    ),
}
TRIALS = [
    *(({"beta": 0.9, "gamma": 0.4}, noise) for noise in NOISES),
    ({"beta": 0.9, "order": 0.85, "tau": 0.8}, "poisson"),
    ({"beta": 0.9, "gamma": 0.4, "rho": 0.3}, "normal"),
]
SURVEYS = np.array([2, 5, 8, 11, 14, 17, 20]) - 1
"""The weeks in which a short second column is observed."""


def weekly_cases(truth):
    solution = tbnlp.solve(EPIDEMIC.set(truth), tol=1e-9)
    return np.array([solution.evaluate(f"integral(new*step(t - {k - 1})*step({k} - t))") for k in WEEKS])


def fitted(data, names, noise):
    formulas = {"cases": "integral(new)", "survey": "integral(reported)"}
    options = {
        "observe": {name: formulas[name] for name in data},
        "estimate": {name: RANGES[name] for name in names},
    }
    with warnings.catch_warnings(action="ignore", category=tbnlp.AccuracyWarning):
        return tbnlp.fit(EPIDEMIC, {"t": WEEKS, **data}, noise=noise, **options)


def observed(means, truth, add_noise):
    """The share rho shows only in the survey, which is far noisier."""
    data = {"cases": add_noise(means)}
    if "rho" in truth:
        data["survey"] = np.full(len(WEEKS), np.nan)
        data["survey"][SURVEYS] = (truth["rho"] * means + 3 * (add_noise(means) - means))[SURVEYS]
    return data


def trial(truth, noise, copies):
    means, generator = weekly_cases(truth), np.random.default_rng(0)
    exact = fitted(observed(means, truth, lambda exact: exact), truth, noise).parameters
    miss = max(abs(exact[name] / value - 1) for name, value in truth.items())
    noisy = [observed(means, truth, partial(NOISES[noise], generator)) for _ in range(copies)]
    with ProcessPoolExecutor() as pool:
        fits = list(pool.map(partial(fitted, names=truth, noise=noise), noisy))
    held = {
        name: np.mean([fit.intervals[name][0] <= x <= fit.intervals[name][1] for fit in fits])
        for name, x in truth.items()
    }
    named = sum(bool(fit.undetermined or fit.at_bounds) for fit in fits)
    shares = ", ".join(f"{name} {share:.1%}" for name, share in held.items())
    print(f"| {noise} | {shares} | {named} | {miss:.0e} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--copies", type=int, default=200, help="the noisy copies of each")
    copies = parser.parse_args().copies
    print("| Noise | Intervals that hold the truth | Fits that name an estimate | Error without noise |")
    for truth, noise in TRIALS:
        trial(truth, noise, copies)
