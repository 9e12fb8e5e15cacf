"""Fit a Gaussian process to the Mauna Loa CO2 record by gradient, and forecast 20 years.

The record is by Keeling and Whorf (2004), in the public domain, as statsmodels ships it.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from statsmodels.datasets import co2
from tinygp import GaussianProcess, kernels

import jhodlr
from jhodlr.tinygp import HODLRSolver

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="gaussian_process.png")
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

record = co2.load_pandas().data["co2"].to_numpy()
(weeks,) = np.nonzero(~np.isnan(record))
years, level = 1958.24 + weeks * 7 / 365.25, record[weeks]


def process(logs):
    """A long trend, a yearly cycle that slowly changes shape, and noise."""
    trend, trend_years, cycle, noise = jnp.exp(logs)
    seasons = kernels.ExpSquared(90.0) * kernels.ExpSineSquared(1.0, gamma=2 / 1.3**2)
    kernel = trend**2 * kernels.ExpSquared(trend_years) + cycle**2 * seasons
    # The covariance's norm is 1e8 times the noise variance, so the tolerance must be tight.
    options = {"tol": 1e-13, "max_rank": 72, "leaf_size": 280}
    return GaussianProcess(
        kernel, years, diag=noise**2, mean=level.mean(), solver=HODLRSolver, **options
    )


loss = jax.jit(jax.value_and_grad(lambda logs: -process(logs).log_probability(level)))
start = np.log([66, 67, 2.4, 0.5])
bounds = np.stack([start - 1, start + 1], 1)
fit = scipy.optimize.minimize(lambda logs: jhodlr.check(loss(logs)), start, jac=True, bounds=bounds)
print(f"log likelihood {-loss(start)[0]:.4f} at the start, {-fit.fun:.4f} after {fit.nit} steps")
print(
    "trend {:.1f} ppm over {:.1f} years, cycle {:.2f} ppm, noise {:.3f} ppm".format(*np.exp(fit.x))
)

future = np.arange(years[0], years[-1] + 20, 1 / 12)
mean, variance = jax.jit(lambda logs: process(logs).predict(level, future, return_var=True))(fit.x)
spread = 2 * np.sqrt(variance + np.exp(2 * fit.x[3]))
plt.figure(figsize=(9, 4.5), layout="constrained")
plt.plot(years, level, "k.", markersize=2, label="weekly measurements")
plt.fill_between(
    future, mean - spread, mean + spread, alpha=0.5, label="forecast, ±2 standard deviations"
)
plt.ylabel("CO2 at Mauna Loa (ppm)")
plt.legend()
plt.savefig(arguments.output, dpi=120)
