"""Whether programs are shaped for a CPU or for an accelerator. That changes only their speed.

A CPU wants work in pieces that fit its cache. An accelerator pays for each call that has to wait
for another, so it wants few and large ones. Shapes depend on this choice, so it is made while
tracing, by JAX's default backend.
"""

import jax

# `with shaped_for("gpu")` overrides the backend. It is part of the key of every compiled program.
shaped_for = jax.make_user_context(None)


def for_accelerator() -> bool:
    return (shaped_for.value or jax.default_backend()) != "cpu"
