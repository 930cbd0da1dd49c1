"""The free parameters as one unconstrained vector, which is where optimisers and samplers work."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from inference.priors import Prior, Priors
from statespace.programs import UNOPTIMISED, jit_with

_BATCH = 64  # positions in one call of the compiled program


def is_fixed(prior: Prior) -> bool:
    return not callable(prior)


_Laws = tuple[tuple[str, Prior | None], ...]  # by name; a fixed parameter has none


def _at(laws: _Laws, fixed: dict[str, float], position: Array) -> tuple[dict[str, Array | float], Array]:
    params: dict[str, Array | float] = {}
    energy, coordinates = jnp.zeros(()), iter(position)
    for name, prior in laws:
        if prior is None:
            params[name] = fixed[name]
            continue
        law = prior if isinstance(prior, Distribution) else prior(params)  # type: ignore[operator, arg-type]
        transform, free = biject_to(law.support), next(coordinates)
        params[name] = value = transform(free)
        energy -= law.log_prob(value) + transform.log_abs_det_jacobian(free, value)
    return params, energy


@jit_with(UNOPTIMISED, "laws")
def _rows(laws: _Laws, fixed: dict[str, float], positions: Array) -> Array:
    """For each position, the energy and then the free parameters."""

    def row(position: Array) -> Array:
        params, energy = _at(laws, fixed, position)
        return jnp.stack([energy, *(params[name] for name, prior in laws if prior is not None)])

    return jax.vmap(row)(positions)


class ParameterSpace:
    """Maps between a vector and the named parameters of some priors."""

    def __init__(self, priors: Priors) -> None:
        self.names = tuple(name for name, prior in priors.items() if not is_fixed(prior))
        self.fixed = {name: float(prior) for name, prior in priors.items() if is_fixed(prior)}  # type: ignore[arg-type]
        if not self.names:
            raise ValueError("every parameter is fixed, so there is nothing to fit")
        self._priors = tuple((name, None if is_fixed(prior) else prior) for name, prior in priors.items())

    def at(self, position: Array) -> tuple[dict[str, Array | float], Array]:
        """Every parameter by name, as the engines take them, and the energy: the negative log prior of the vector."""
        return _at(self._priors, self.fixed, position)

    def evaluate(self, positions: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For positions (..., parameters): their energies, and the free parameters in their own units."""
        flat = positions.reshape(-1, len(self.names))
        whole = np.pad(flat, ((0, -len(flat) % _BATCH), (0, 0))).reshape(-1, _BATCH, len(self.names))
        rows = np.concatenate([_rows(self._priors, self.fixed, batch) for batch in whole], dtype=float)[: len(flat)]
        return rows[:, 0].reshape(positions.shape[:-1]), rows[:, 1:].reshape(positions.shape)

    def energy(self, positions: NDArray) -> NDArray[np.float64]:
        """The energies alone, and infinity where a prior has no density."""
        energy = self.evaluate(positions)[0]
        return np.where(np.isfinite(energy), energy, np.inf)

    def named(self, values: NDArray) -> dict[str, float]:
        """Every parameter by name, from the values of the free ones."""
        return self.fixed | dict(zip(self.names, values.tolist(), strict=True))
