"""One likelihood and its gradient, with the matrix spread over several processes.

With no arguments it starts two processes on this machine. On a cluster, start it once on each host
with `--coordinator HOST:PORT --hosts N --host I`. `--hosts 1` runs it in one process.
"""

import argparse
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np

import jhodlr

LOOPBACK = "127.0.0.1"
DEVICES = 4  # in all, if they are CPUs and the hosts are no more than that


def add_arguments(parser, hosts):
    parser.add_argument("--coordinator", help="the address of host 0, as HOST:PORT")
    parser.add_argument("--hosts", type=int, default=hosts, help="the number of processes")
    parser.add_argument("--host", type=int, help="this one's number, from 0")


def join(arguments):
    """Make this process one of the hosts. Without a coordinator, start them all and wait."""
    if arguments.hosts > 1 and not arguments.coordinator:
        sys.exit(start([sys.executable, *sys.argv], arguments.hosts))
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", max(DEVICES // arguments.hosts, 1))
    if arguments.coordinator:
        local = arguments.coordinator.startswith((LOOPBACK, "localhost"))
        jax.distributed.initialize(
            arguments.coordinator,
            arguments.hosts,
            arguments.host,
            coordinator_bind_address=arguments.coordinator if local else None,  # or on all
            cluster_detection_method="deactivate" if local else None,
        )


def start(command, hosts):
    """Run a command as each host on this machine. If one fails, the others are stopped."""
    with socket.create_server((LOOPBACK, 0)) as free:
        address = f"{LOOPBACK}:{free.getsockname()[1]}"
    command = [*command, "--coordinator", address, "--hosts", str(hosts), "--host"]
    processes = [subprocess.Popen([*command, str(host)]) for host in range(hosts)]
    try:
        while None in (codes := [process.poll() for process in processes]) and not any(codes):
            time.sleep(0.1)
        return int(any(codes))
    finally:
        for process in processes:
            process.kill()
            process.wait()


def log_likelihood(logs, x, y, mesh):
    """Of a Gaussian process, in the logarithms of its variance, length scale and noise."""
    variance, scale, noise = jnp.exp(logs)

    def kernel(s, t):
        return variance * jnp.exp(-(((s - t) / scale) ** 2) / 2)

    A = jhodlr.from_kernel(kernel, x, diag=noise**2, hermitian=True, max_rank=16, mesh=mesh)
    qr = jhodlr.parallel_qr(A, mesh, max_rank=20)
    return -(y @ qr.solve(y) + qr.slogdet()[1] + len(x) * np.log(2 * np.pi)) / 2


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n", type=int, default=16_384, help="the number of points")
    add_arguments(parser, hosts=2)
    arguments = parser.parse_args()
    join(arguments)

    rng = np.random.default_rng(0)  # every process makes the same data
    x = np.sort(rng.uniform(0, 10, arguments.n))
    y = np.sin(x) + 0.3 * rng.standard_normal(len(x))

    mesh = jax.sharding.Mesh(jax.devices(), "parts")
    both = jax.jit(jax.value_and_grad(log_likelihood), static_argnames="mesh")
    value, gradient = jhodlr.check(both(np.log([1.0, 1.0, 0.3]), x, y, mesh))
    if jax.process_index() == 0:  # though all have the results
        print(f"n = {len(x)} in {mesh.size} parts, on {jax.process_count()} processes")
        print(f"log likelihood: {value:.12e}")
        print("gradient:", *(f"{slope:.12e}" for slope in np.asarray(gradient)))


if __name__ == "__main__":
    main()
