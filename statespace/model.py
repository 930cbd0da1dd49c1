"""What a model is: a few pure functions that every engine runs."""

import functools
import uuid
from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from statespace.noise import Noise

Params = Mapping[str, ArrayLike]
State = Sequence[Array]

_RESERVED = ("phase", "seen", "relaxed")  # attributes that `bind` gives each gate


class Gate(SimpleNamespace):
    """All that is known at one gate, by attribute: parameters, covariates and what ``derive`` made of them."""


class Rays(NamedTuple):
    """A batch of rays. Rays lie along the last axis, so that one gate of all rays is one vector.

    Attributes
    ----------
    phase : array (gates, rays)
        Unfolded phase less the system offset, in degrees. NaN marks a gate to skip.
    covariates : mapping
        Each a scalar, (rays,) or (gates, rays), and finite. ``gate_km``, the gate length, is always one.
    """

    phase: Array
    covariates: Mapping[str, ArrayLike]


class Quantities(NamedTuple):
    """What a state says about the weather: Φdp (degrees), Kdp (degrees/km) and backscatter phase (degrees)."""

    phidp: Array
    kdp: Array
    delta: Array


class Marginal(NamedTuple):
    """Posterior mean, standard deviation and central interval of one quantity, each (gates, rays)."""

    mean: Array
    sd: Array
    lower: Array
    upper: Array


class Marginals(NamedTuple):
    """The `Marginal` of each of the `Quantities`."""

    phidp: Marginal
    kdp: Marginal
    delta: Marginal


def _nothing_derived(known: Gate) -> dict[str, Array]:
    return {}


@dataclass(frozen=True, kw_only=True)
class Discrete:
    """A discrete state: a Markov chain along the ray, such as whether the beam holds hail.

    Probabilities may depend on parameters and covariates, but on no state. Each row is scaled to sum to one.

    Parameters
    ----------
    name : str
        The model's functions, except ``derive``, read the state as ``gate.NAME``: an integer array from 0.
    start : (gate) -> sequence
        The probability of each value at the first gate.
    switch : (gate) -> sequence of sequences
        Row i holds the probability of each value at the gate after ``gate``, given the value i at ``gate``.
    count : int
        How many values it takes.
    """

    name: str
    start: Callable[[Gate], Sequence[ArrayLike]]
    switch: Callable[[Gate], Sequence[Sequence[ArrayLike]]]
    count: int = 2


class Measurement(NamedTuple):
    """A value measured at a gate, and its law. The value is zero where ``seen`` is false."""

    law: Noise
    value: Array
    seen: Array


def log_density(measurements: Sequence[Measurement]) -> Array:
    """Of all of a gate's measurements."""
    return functools.reduce(jnp.add, (jnp.where(seen, law.log_prob(value), 0) for law, value, seen in measurements))


@dataclass(frozen=True, kw_only=True, eq=False)
class Model:
    """A state-space model of the phase along a ray.

    The functions act element by element, on a state that is a sequence of equally shaped arrays. ``shocks`` holds
    one standard normal array for each state: randomness enters only there, which lets an engine sample it,
    differentiate through it or steer it.

    Parameters
    ----------
    states : tuple of str
        Names of the states.
    initial : (gate, shocks) -> state
        The state at the first gate.
    transition : (gate, state, shocks) -> state
        The state at the gate after ``gate``.
    observe : (gate, state) -> noise law
        The distribution of the measured phase, such as `Normal` or `StudentT`.
    report : (gate, state) -> Quantities
        Φdp, Kdp and δ.
    derive : (known) -> mapping, optional
        Terms that depend on no state. It sees all gates at once, and its results become attributes of each gate.
        ``known.relaxed`` is true for the Kalman engine, so that a step can be rounded off for differentiation.
    discrete : tuple of Discrete, optional
        Discrete states. Such a model runs on the particle engine, and the Kalman engine refuses it.
    also_observe : (gate, state) -> mapping, optional
        Further measurements: by the name of a covariate, its noise law. They are independent given the state, and
        count at the gates whose phase does, unless they are NaN.
    """

    states: tuple[str, ...]
    initial: Callable[[Gate, State], State]
    transition: Callable[[Gate, State, State], State]
    observe: Callable[[Gate, State], Noise]
    report: Callable[[Gate, State], Quantities]
    derive: Callable[[Gate], Mapping[str, Any]] = _nothing_derived
    discrete: tuple[Discrete, ...] = ()
    also_observe: Callable[[Gate, State], Mapping[str, Noise]] | None = None
    # A new Model never equals an old one, so JAX traces it anew: its functions may read globals that have changed.
    # A pickled copy keeps the token, and so the programs that a Dask worker has compiled.
    _token: uuid.UUID = field(default_factory=uuid.uuid4, init=False, repr=False)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Model) and other._token == self._token

    def __hash__(self) -> int:
        return hash(self._token)

    def __post_init__(self) -> None:
        if not isinstance(self.discrete, tuple) or not all(isinstance(chain, Discrete) for chain in self.discrete):
            raise ValueError(f"discrete must be a tuple of Discrete, such as (hail,), not {self.discrete!r}")


def laws(model: Model, gate: Gate, state: State) -> dict[str, Noise]:
    """The law of each measurement by its name in the gate, with the phase first."""
    phase = model.observe(gate, state)
    if not hasattr(phase, "log_prob"):
        raise ValueError("`observe` must give one noise law; declare further measurements in Model(also_observe=...)")
    return {"phase": phase, **(model.also_observe(gate, state) if model.also_observe else {})}


def measurements(model: Model, gate: Gate, state: State) -> list[Measurement]:
    """What was measured at a gate, with the phase first."""
    (_, phase), *others = laws(model, gate, state).items()
    found = [Measurement(phase, gate.phase, gate.seen)]
    for name, law in others:
        seen = gate.seen & jnp.isfinite(getattr(gate, name))
        found.append(Measurement(law, jnp.where(seen, getattr(gate, name), 0), seen))
    return found


def as_float32(values: Mapping[str, Any]) -> dict[str, np.float32]:
    """The values as float32, so that any of them runs the same compiled program, also when JAX is set to 64 bits."""
    return {name: np.float32(value) for name, value in values.items()}


class Bound(NamedTuple):
    """A model's inputs, split into those that a scan steps through and those that hold for the whole ray."""

    varying: dict[str, Array]
    constant: dict[str, Any]

    def gate(self, row: Mapping[str, Array]) -> Gate:
        return Gate(**self.constant, **row)

    def gate_at(self, index: ArrayLike) -> Gate:
        return self.gate(jax.tree.map(lambda values: values[index], self.varying))


def check_covariates(rays: Rays, params: Container[str] = ()) -> None:
    """Raise ValueError for a covariate of the wrong shape, or with a name that is taken."""
    for name, value in rays.covariates.items():
        if name in params:
            raise ValueError(f"the covariate {name!r} has the name of a parameter; rename one of them")
        if name in _RESERVED:
            raise ValueError(f"the covariate {name!r} has a name that the engines use; rename it")
        shape, (gates, width) = jnp.shape(value), rays.phase.shape
        if shape not in ((), (1,), (width,), (gates, 1), (gates, width)):
            raise ValueError(
                f"the covariate {name!r} has the shape {shape}; it must be a scalar, ({width},) for the rays, "
                f"or ({gates}, {width}) for gates by rays"
            )


def bind(model: Model, params: Params, rays: Rays, *, relaxed: bool) -> Bound:
    """Evaluate all that needs no state. ``phase`` is zero where ``seen`` is false, which keeps gradients finite."""
    check_covariates(rays, params)
    known = {name: jnp.asarray(value, rays.phase.dtype) for name, value in {**params, **rays.covariates}.items()}
    seen = jnp.isfinite(rays.phase)
    known |= model.derive(Gate(**known, relaxed=relaxed))
    known |= {"phase": jnp.where(seen, rays.phase, 0), "seen": seen}
    if taken := [chain.name for chain in model.discrete if chain.name in known or chain.name in _RESERVED]:
        raise ValueError(f"the discrete state {taken[0]!r} has the name of a parameter or covariate; rename it")
    varying = {name: value for name, value in known.items() if jnp.ndim(value) == 2}
    constant = {name: value for name, value in known.items() if name not in varying}
    return Bound(varying, {**constant, "relaxed": relaxed})
