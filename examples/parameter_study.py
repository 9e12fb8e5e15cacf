"""A likelihood and its slope over many length scales, in one program spread over all devices.

On several hosts, start it once on each with `--coordinator HOST:PORT --hosts N --host I`.
`--hosts 2` alone starts two processes on this machine.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
from distributed import add_arguments, join
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jhodlr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--output", default="parameter_study.png")
add_arguments(parser, hosts=1)
arguments = parser.parse_args()
join(arguments)  # which gives four devices even on a laptop

rng = np.random.default_rng(0)
x = np.sort(rng.uniform(0, 10, 2000))
y = np.sin(2 * x) + 0.5 * np.sin(5 * x) + 0.3 * rng.standard_normal(len(x))


def loss(scale):
    """Twice the negative log likelihood of y, up to a constant."""
    A = jhodlr.from_kernel(
        lambda s, t: jnp.exp(-(((s - t) / scale) ** 2)), x, diag=0.09, leaf_size=250, max_rank=24
    )
    qr = jhodlr.hqr(A)
    return y @ qr.solve(y) + qr.slogdet()[1]


members = PartitionSpec("members")
mesh = Mesh(jax.devices(), "members")
scales = np.linspace(0.4, 1.1, 4 * jax.device_count())
study = jax.shard_map(
    jax.vmap(jax.value_and_grad(loss)), mesh=mesh, in_specs=members, out_specs=members
)
results = jax.jit(study)(jax.device_put(scales, NamedSharding(mesh, members)))
values, slopes = jhodlr.check(multihost_utils.process_allgather(results, tiled=True))

if jax.process_index() == 0:
    where = f"{len(results[0].sharding.device_set)} devices of {jax.process_count()} processes"
    print(f"{len(scales)} matrices of size {len(x)} on {where}")
    print("values:", *(f"{value:.9e}" for value in values))
    print("slopes:", *(f"{slope:.9e}" for slope in slopes))
    print(f"the slope changes sign at a length scale of {np.interp(0, slopes, scales):.3f}")
    step = (scales[1] - scales[0]) / 2.5 * np.array([[-1], [1]])
    plt.plot(scales + step, values + step * slopes, "C1")
    plt.plot(scales, values, "o")
    plt.xlabel("length scale")
    plt.title("Twice the negative log likelihood, with tangents from jax.grad")
    plt.savefig(arguments.output, dpi=120)
