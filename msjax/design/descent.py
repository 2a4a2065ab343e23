"""Powers and frequencies by gradient descent, for any criterion and with leakage."""

from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Array

from msjax._arrays import to_device
from msjax._types import Optimizer, PyTree


def minimize(
    value: Callable[..., Array],
    start: PyTree,
    data: PyTree,
    optimizer: Optimizer | None,
    steps: int,
) -> tuple[PyTree, bool]:
    """The best point that the optimiser visits, and whether it has settled."""
    import optax

    # With b2 = 0.95, Adam soon forgets the size of earlier gradients. That keeps its steps from
    # stalling when a line loses its power and the gradient shrinks.
    optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(0.1, steps), b2=0.95, eps=1e-12)
    optimizer = optax.with_extra_args_support(optimizer)

    @jax.jit
    def advance(
        x: PyTree, state: PyTree, data: PyTree, unit: Array
    ) -> tuple[PyTree, PyTree, Array]:
        def relative(x: PyTree) -> Array:
            return value(x, data) / unit

        now, gradient = jax.value_and_grad(relative)(x)
        updates, state = optimizer.update(
            gradient, state, x, value=now, grad=gradient, value_fn=relative
        )
        return optax.apply_updates(x, updates), state, now

    x = best = to_device(start)
    state, least = optimizer.init(x), [np.inf]
    unit = abs(float(advance(x, state, data, 1.0)[2])) or 1.0
    for _ in range(steps + 1):
        moved, state, now = advance(x, state, data, unit)
        if not np.isfinite(float(now)):
            break
        best, x = x if float(now) < least[-1] else best, moved
        least.append(min(least[-1], float(now)))
    if len(least) <= 2:
        raise ValueError("the criterion or its gradient is not finite at the starting design")
    # The design has settled if the criterion fell by at most 1 % over the second half of the steps.
    # The last steps alone would say nothing, since the default step size decays to zero.
    gain = least[len(least) // 2] - least[-1]
    return best, len(least) == steps + 2 and gain <= 0.01 * abs(least[-1])
