"""Getting XLA to run loops of many small vector operations well on a CPU."""

from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import jax

from statespace.model import Model

# Size of a loop's carry. XLA compiles loops under 1,024 bytes as one kernel anyway, and aborts if also asked to.
_LEAST_BYTES = 2048
# False while tracing for a program of the user's own: in some, such as NumPyro's MCMC, XLA aborts on the hint.
may_hint = ContextVar("may_hint", default=True)


def scan(
    model: Model,
    step: Callable[[Any, Any], Any],
    start: Any,
    inputs: Any,
    *,
    reverse: bool = False,
) -> Any:
    """The stacked outputs of ``lax.scan``.

    JAX 0.10 hands each operation of a loop's body to its CPU thread pool, which costs three times the arithmetic.
    A hint has it compile the loop as one kernel, as later releases do unasked. It changes no result, but not every
    operation can go into such a kernel, so it is given only for the models of this package.
    """

    def loop(start: Any, inputs: Any) -> Any:
        return jax.lax.scan(step, start, inputs, reverse=reverse)[1]

    functions = (model.transition, model.observe, model.report, model.also_observe or model.observe)
    ours = all(getattr(function, "__module__", "").startswith("statespace.") for function in functions)
    large = sum(leaf.size * leaf.dtype.itemsize for leaf in jax.tree.leaves(start)) >= _LEAST_BYTES
    if (
        may_hint.get()
        and ours
        and not model.discrete
        and large
        and jax.__version_info__[:2] == (0, 10)
        and jax.default_backend() == "cpu"
    ):
        from jax.experimental.scheduling_groups import xla_metadata_call

        return xla_metadata_call(loop, xla_cpu_small_call="true", inlineable="false")(start, inputs)
    return loop(start, inputs)
