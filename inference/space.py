"""The NumPyro model as a function of one unconstrained vector, which is what optimisers and samplers work on."""

import hashlib
from collections.abc import Mapping
from contextvars import copy_context
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import NDArray
from numpyro.distributions import Unit
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.primitives import Messenger

from inference.model import in_our_program, phase_model, sample_parameters
from inference.priors import Priors
from statespace import Model, Rays
from statespace.programs import UNOPTIMISED, jit_with

Vector = NDArray[np.float64]

_BATCH = 64  # positions in one call of the compiled program


@dataclass(frozen=True)
class _Laws:
    """The priors that are not numbers. Those that trace to the same program are equal, and so compile only once."""

    priors: Mapping[str, Any] = field(compare=False, repr=False)  # by name, in order, with None for a fixed parameter
    names: tuple[str, ...]
    fixed_names: tuple[str, ...]
    program: str = ""  # a digest of its text


@jax.tree_util.register_pytree_node_class
class ParameterSpace:
    """Maps between a vector and the named parameters of some priors. A compiled program takes it as an argument."""

    def __init__(self, priors: Priors) -> None:
        laws = {name: prior if callable(prior) else None for name, prior in priors.items()}
        free, fixed = (tuple(name for name in laws if (laws[name] is None) is held) for held in (False, True))
        if not free:
            raise ValueError("every parameter is fixed, so there is nothing to fit")
        self._values: Any = np.array([float(priors[name]) for name in fixed])  # type: ignore[arg-type]
        self._laws = _Laws(laws, free, fixed)
        # A new function each time, since JAX would answer for an earlier one from its cache.
        traced = jax.jit(lambda values, position: self.tree_unflatten(self._laws, [values]).at(position))
        text = traced.lower(self._values, np.zeros(len(free))).as_text()
        self._laws = _Laws(laws, free, fixed, hashlib.sha256(text.encode()).hexdigest())

    def tree_flatten(self) -> tuple[list[Any], _Laws]:
        return [self._values], self._laws

    @classmethod
    def tree_unflatten(cls, laws: _Laws, leaves: Any) -> "ParameterSpace":
        space = object.__new__(cls)
        space._laws, (space._values,) = laws, leaves
        return space

    @property
    def names(self) -> tuple[str, ...]:
        """Of the free parameters, in the order of the vector."""
        return self._laws.names

    @property
    def fixed(self) -> dict[str, float]:
        return dict(zip(self._laws.fixed_names, self._values.tolist(), strict=True))

    @property
    def priors(self) -> Priors:
        return {**self._laws.priors, **dict(zip(self._laws.fixed_names, self._values, strict=True))}

    def at(self, position: Array) -> tuple[dict[str, Any], Array]:
        """Every parameter by name, as the engines take them, and the energy: the negative log prior of the vector."""
        priors, sites = self.priors, dict(zip(self.names, position, strict=True))
        params = constrain_fn(sample_parameters, (priors,), {}, sites)
        return {**priors, **params}, potential_energy(sample_parameters, (priors,), {}, sites)

    def potential(self, model: Model, rays: Rays, reference: ArrayLike, position: Array) -> tuple[Array, Array]:
        """The negative log density of `phase_model`, up to a constant, and each ray's log-likelihood.

        ``reference`` is taken from each ray's log-likelihood before they are summed. With the values of a nearby
        position the sum stays small, which matters since float32 resolves only 0.01 in a total of 1e5.
        """
        relative, sites = _Relative(phase_model, reference), dict(zip(self.names, position, strict=True))
        context = copy_context()
        context.run(in_our_program.set, True)
        return context.run(potential_energy, relative, (model, self.priors, rays), {}, sites), relative.by_ray

    def evaluate(self, positions: NDArray) -> tuple[Vector, Vector]:
        """For positions (..., parameters): their energies, and the free parameters in their own units."""
        energies, _, values = self._rows(positions)
        return energies, values

    def slope(self, position: NDArray) -> tuple[float, Vector]:
        """The energy of the priors at one position, and its gradient."""
        energy, gradient, _ = self._rows(position)
        return float(energy), gradient

    def _rows(self, positions: NDArray) -> list[Vector]:
        flat = positions.reshape(-1, len(self.names))
        whole = np.pad(flat, ((0, -len(flat) % _BATCH), (0, 0))).reshape(-1, _BATCH, len(self.names))
        parts = zip(*(_of_priors(self, batch) for batch in whole), strict=True)
        joined = (np.concatenate(part, dtype=float)[: len(flat)] for part in parts)
        return [rows.reshape(positions.shape[:-1] + rows.shape[1:]) for rows in joined]

    def named(self, values: NDArray) -> dict[str, float]:
        """Every parameter by name, from the values of the free ones."""
        return self.fixed | dict(zip(self.names, values.tolist(), strict=True))


class _Relative(Messenger):
    """A NumPyro handler that notes each ray's log-likelihood, and takes a reference from it."""

    def __init__(self, model: Any, reference: ArrayLike) -> None:
        super().__init__(model)
        self._reference = reference

    def process_message(self, site: dict[str, Any]) -> None:
        if site["name"] == "phase":
            self.by_ray = site["fn"].log_factor
            site["fn"] = Unit(self.by_ray - self._reference)


@jit_with(UNOPTIMISED)
def _of_priors(space: ParameterSpace, positions: Array) -> tuple[Array, Array, Array]:
    """For each position, the energy, its gradient and the free parameters."""

    def row(position: Array) -> tuple[Array, Array, Array]:
        (energy, params), gradient = jax.value_and_grad(lambda x: space.at(x)[::-1], has_aux=True)(position)
        return energy, gradient, jnp.stack([params[name] for name in space.names])

    return jax.vmap(row)(positions)
