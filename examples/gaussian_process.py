"""Fit a Gaussian process to the Mauna Loa CO2 record by gradient, and forecast 20 years.

The record is by Keeling and Whorf (2004), in the public domain, as statsmodels ships it.
"""

import argparse
from functools import partial

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from statsmodels.datasets import co2

import jhodlr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="gaussian_process.png")
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

record = co2.load_pandas().data["co2"].to_numpy()
(weeks,) = np.nonzero(~np.isnan(record))
years, level = 1958.24 + weeks * 7 / 365.25, record[weeks]
y = level - level.mean()


def kernel(logs, s, t):
    """A long trend, and a yearly cycle that slowly changes shape."""
    trend, trend_years, cycle, _ = jnp.exp(logs)
    seasons = jnp.exp(-(((s - t) / 90) ** 2) / 2 - 2 * (jnp.sin(jnp.pi * (s - t)) / 1.3) ** 2)
    return trend**2 * jnp.exp(-(((s - t) / trend_years) ** 2) / 2) + cycle**2 * seasons


def factor(logs):
    """The fastest way: sorted points, `hermitian=True`, and `cho_factor`."""
    # The covariance's norm is 1e8 times the noise variance, so the tolerance must be tight.
    options = {"tol": 1e-13, "max_rank": 64}
    noise = jnp.exp(2 * logs[3])
    A = jhodlr.from_kernel(partial(kernel, logs), years, diag=noise, hermitian=True, **options)
    return jhodlr.cho_factor(A)


@jax.jit
@jax.value_and_grad
def loss(logs):
    """Minus the log likelihood. `solve` and `slogdet` have the cheapest derivatives."""
    covariance = factor(logs)
    return (y @ covariance.solve(y) + covariance.slogdet()[1] + len(y) * np.log(2 * np.pi)) / 2


@jax.jit
def predict(logs, times):
    """The mean and the standard deviation of measurements at these times."""
    covariance, cross = factor(logs), kernel(logs, years[:, None], times)
    variance = kernel(logs, times, times) - jnp.sum(covariance.whiten(cross) ** 2, 0)
    return level.mean() + covariance.solve(y) @ cross, jnp.sqrt(variance + jnp.exp(2 * logs[3]))


start = np.log([66, 67, 2.4, 0.5])
bounds = np.stack([start - 1, start + 1], 1)
fit = scipy.optimize.minimize(lambda logs: jhodlr.check(loss(logs)), start, jac=True, bounds=bounds)
print(f"log likelihood {-loss(start)[0]:.4f} at the start, {-fit.fun:.4f} after {fit.nit} steps")
print(
    "trend {:.1f} ppm over {:.1f} years, cycle {:.2f} ppm, noise {:.3f} ppm".format(*np.exp(fit.x))
)

future = np.arange(years[0], years[-1] + 20, 1 / 12)
mean, deviation = jhodlr.check(predict(fit.x, future))
print(f"forecast for {future[-1]:.0f}: {mean[-1]:.1f} ± {deviation[-1]:.1f} ppm")
spread = 2 * deviation
plt.figure(figsize=(9, 4.5), layout="constrained")
plt.plot(years, level, "k.", markersize=2, label="weekly measurements")
plt.fill_between(
    future, mean - spread, mean + spread, alpha=0.5, label="forecast, ±2 standard deviations"
)
plt.ylabel("CO2 at Mauna Loa (ppm)")
plt.legend()
plt.savefig(arguments.output, dpi=120)
