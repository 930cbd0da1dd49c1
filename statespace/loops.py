"""Getting XLA to run loops of many small vector operations well on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from statespace.model import Model

# Size of a loop's carry. XLA compiles loops under 1,024 bytes as one kernel anyway, and aborts if also asked to.
_LEAST_BYTES = 2048


def scan(
    model: Model,
    step: Callable[[Any, Any], Any],
    start: Any,
    inputs: Any,
    count: Array | None,
    *,
    reverse: bool = False,
) -> Any:
    """The stacked outputs of ``lax.scan``; with ``count``, those beyond that many may be left undefined.

    JAX 0.10 hands each operation of a loop's body to its CPU thread pool, which costs three times the arithmetic.
    A hint has it compile the loop as one kernel, as later releases do unasked. It changes no result, but not every
    operation can go into such a kernel, so it is given only for the models of this package, and
    only to a loop of fixed length: XLA aborts on the other kind.
    """

    def loop(start: Any, inputs: Any) -> Any:
        return jax.lax.scan(step, start, inputs, reverse=reverse)[1]

    functions = (model.transition, model.observe, model.report, model.also_observe or model.observe)
    ours = all(getattr(function, "__module__", "").startswith("statespace.") for function in functions)
    large = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(start)) >= _LEAST_BYTES
    if ours and not model.discrete and large and jax.__version_info__[:2] == (0, 10) and jax.default_backend() == "cpu":
        from jax.experimental.scheduling_groups import xla_metadata_call

        return xla_metadata_call(loop, xla_cpu_small_call="true", inlineable="false")(start, inputs)
    return loop(start, inputs) if count is None else _scan_leading(step, start, inputs, count, reverse)


def _scan_leading(step: Callable[[Any, Any], Any], start: Any, inputs: Any, count: Array, reverse: bool) -> Any:
    """A scan of only the first ``count`` rows. One program then serves rays of any length and skips their padding."""

    def row(index: Array | int) -> Any:
        return jax.tree.map(
            lambda x: jax.lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), inputs
        )

    def body(turn: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        index = count - 1 - turn if reverse else turn
        carry, output = traced_once(state[0], row(index))
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0, allow_negative_indices=False)
        return carry, jax.tree.map(put, state[1], output)

    traced_once, length = jax.jit(step), len(jax.tree.leaves(inputs)[0])
    shapes = traced_once.eval_shape(start, row(0))[1]
    outputs = jax.tree.map(lambda x: jax.lax.empty((length, *x.shape), x.dtype), shapes)
    return jax.lax.fori_loop(0, count, body, (start, outputs))[1]
