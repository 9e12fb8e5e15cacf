"""Deblur a signal, and choose the Tikhonov damping by gradient descent on held-out error."""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jhodlr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="inverse_problem.png")
arguments = parser.parse_args()
jax.config.update("jax_enable_x64", True)

rng = np.random.default_rng(0)
grid = np.linspace(0, 1, 500)
truth = np.exp(-(((grid - 0.3) / 0.05) ** 2)) + 0.6 * np.exp(-(((grid - 0.65) / 0.12) ** 2))


def blur(s, t):
    return jnp.exp(-(((s - t) / 0.06) ** 2)) / 50


def measure(count):
    """The blurring matrix at random places, and noisy data."""
    A = jhodlr.from_kernel(blur, np.sort(rng.random(count)), grid, leaf_size=125, max_rank=20)
    return A, A @ truth + 0.02 * rng.standard_normal(count)


(A, b), (held_out, held_out_b) = measure(1500), measure(1500)


def held_out_error(log_damp):
    x = jhodlr.lstsq(A, b, damp=jnp.exp(log_damp))
    return jnp.log(jnp.mean((held_out @ x - held_out_b) ** 2)), x


evaluate = jax.jit(jax.value_and_grad(held_out_error, has_aux=True))
optimizer, log_damp = optax.adam(optax.cosine_decay_schedule(0.5, 60), b1=0.5, b2=0.5), jnp.log(2.0)
state, history = optimizer.init(log_damp), []
for step in range(60):
    (error, x), slope = jhodlr.check(evaluate(log_damp))
    history.append((np.exp(log_damp), np.exp(error / 2), x))
    if step % 10 == 0 or step == 59:
        mistake = np.linalg.norm(x - truth) / np.linalg.norm(truth)
        damp, rms, _ = history[-1]
        print(f"damp {damp:.4f}: held-out error {rms:.4f}, signal error {mistake:.3f}")
    update, state = optimizer.update(slope, state)
    log_damp += update

damps, errors, signals = zip(*history, strict=True)
figure, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
left.loglog(damps, errors, ".-")
left.set(xlabel="damp", ylabel="held-out RMS error", title="The path of the descent")
right.plot(grid, truth, "k--", label="truth")
right.plot(grid, signals[0], label=f"start: damp {damps[0]:.2g}")
right.plot(grid, signals[-1], label=f"end: damp {damps[-1]:.2g}")
right.legend()
figure.savefig(arguments.output, dpi=120)
