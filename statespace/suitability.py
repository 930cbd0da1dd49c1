"""Whether an engine can run a declaration. One that cannot says so, since its answer would look as sure as any."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, Literal

from statespace.model import Gate, Model, State, laws

_ROUNDINGS = ("sign", "floor", "ceil", "round")
_USE_PARTICLES = 'run it with the particle engine (method="particle")'
_MEND_A_STEP = (
    "declare it in Model(discrete=...), round it off where gate.relaxed is true, "
    "or use particles with ParticleSettings(steered=False)"
)


class EngineError(ValueError):
    """The engine cannot run this declaration. The message names one that can."""


class _Sources(NamedTuple):
    """The inputs, by number, on which a value depends at all, and those in which it also has a slope."""

    any: frozenset[int] = frozenset()
    smooth: frozenset[int] = frozenset()


def _follow(program: Jaxpr, inputs: Sequence[_Sources]) -> list[_Sources]:
    known = dict(zip(program.invars, inputs, strict=True))

    def sources(variable: Any) -> _Sources:
        return _Sources() if isinstance(variable, Literal) else known.get(variable, _Sources())

    for equation in program.eqns:
        given = [sources(variable) for variable in equation.invars]
        if equation.primitive.name == "jit":
            known |= zip(equation.outvars, _follow(equation.params["jaxpr"].jaxpr, given), strict=True)
            continue
        merged = _Sources(frozenset().union(*(x.any for x in given)), frozenset().union(*(x.smooth for x in given)))
        for variable in equation.outvars:
            is_float = jnp.issubdtype(getattr(variable.aval, "dtype", bool), jnp.floating)
            known[variable] = merged if is_float and equation.primitive.name not in _ROUNDINGS else _Sources(merged.any)
    return [sources(variable) for variable in program.outvars]


def _sources(function: Callable[[State], Any], point: State) -> list[_Sources]:
    """Of each array in the function's result."""
    own = [_Sources(frozenset([index]), frozenset([index])) for index in range(len(point))]
    return _follow(jax.make_jaxpr(function)(list(point)).jaxpr, own)


def _refuse_steps(engine: str, where: str, function: Callable[[State], Any], names: list[str], like: Array) -> None:
    """An input that acts only through a comparison or a rounding has no slope, so linearising loses it whole."""
    for sources in _sources(function, [like] * len(names)):
        if stepped := sources.any - sources.smooth:
            raise EngineError(
                f"{engine} cannot run this model: `{where}` takes a step on {names[min(stepped)]}; {_MEND_A_STEP}"
            )


def check_dynamics(model: Model, gate: Gate, engine: str) -> None:
    """Raise `EngineError` if ``initial`` or ``transition`` cannot be linearised."""
    size, states = len(model.states), [f"the state {name}" for name in model.states]
    shocks = [f"the shock of {name}" for name in model.states]
    _refuse_steps(engine, "initial", lambda x: model.initial(gate, x), shocks, gate.phase)
    _refuse_steps(
        engine, "transition", lambda x: model.transition(gate, x[:size], x[size:]), states + shocks, gate.phase
    )


def check_linearisable(model: Model, gate: Gate, *, reported: bool = False) -> None:
    """Raise `EngineError` if a Kalman filter would miss a part of the model. ``reported`` checks ``report`` too."""
    engine, states = "the Kalman filter", [f"the state {name}" for name in model.states]
    check_dynamics(model, gate, engine)

    def what_updates_use(state: State) -> list[tuple[Array, Array]]:
        return [(law.loc, law.precision(gate.phase)) for law in laws(model, gate, state).values()]

    _refuse_steps(engine, "observe", what_updates_use, states, gate.phase)
    if reported:
        _refuse_steps(engine, "report", lambda x: model.report(gate, x), states, gate.phase)

    def law_with_its_mean_held(state: State) -> tuple[Array, Array]:
        law = model.observe(gate, state)
        held = jax.tree.map(lambda leaf: gate.phase if leaf is law.loc else leaf, law)
        return held.log_prob(gate.phase), held.loc + held.precision(gate.phase)

    density, update = _sources(law_with_its_mean_held, [gate.phase] * len(states))
    if unseen := density.any - update.any:
        raise EngineError(
            f"{engine} cannot run this model: the law that `observe` gives depends on {states[min(unseen)]} beyond "
            f"its mean and variance; declare a second measurement in Model(also_observe=...), or {_USE_PARTICLES}"
        )


def refuse_discrete(model: Model) -> None:
    if model.discrete:
        names = ", ".join(chain.name for chain in model.discrete)
        raise EngineError(f"the Kalman engine cannot run a model with discrete states ({names}); {_USE_PARTICLES}")
