"""The free parameters as one unconstrained vector, which is where optimisers and samplers work."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions import Distribution
from numpyro.distributions.transforms import biject_to

from inference.priors import Prior, Priors
from statespace.loops import UNOPTIMISED, jit_with

_BATCH = 64  # positions in one call of the compiled program


def is_fixed(prior: Prior) -> bool:
    return not callable(prior)


class ParameterSpace:
    """Maps between a vector and the named parameters of some priors."""

    def __init__(self, priors: Priors) -> None:
        self.names = tuple(name for name, prior in priors.items() if not is_fixed(prior))
        self.fixed = {name: float(prior) for name, prior in priors.items() if is_fixed(prior)}  # type: ignore[arg-type]
        if not self.names:
            raise ValueError("every parameter is fixed, so there is nothing to fit")
        self._priors = dict(priors)
        self._compiled = jit_with(UNOPTIMISED)(jax.vmap(self._in_one_vector))

    def at(self, position: Array) -> tuple[dict[str, Array | float], Array]:
        """Every parameter by name, as the engines take them, and the energy: the negative log prior of the vector."""
        params: dict[str, Array | float] = {}
        energy, coordinates = jnp.zeros(()), iter(position)
        for name, prior in self._priors.items():
            if name in self.fixed:
                params[name] = self.fixed[name]
                continue
            law = prior if isinstance(prior, Distribution) else prior(params)  # type: ignore[operator, arg-type]
            transform, free = biject_to(law.support), next(coordinates)
            params[name] = value = transform(free)
            energy -= law.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        return params, energy

    def _in_one_vector(self, position: Array) -> Array:
        params, energy = self.at(position)
        return jnp.stack([energy, *(params[name] for name in self.names)])

    def evaluate(self, positions: NDArray) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
        """For positions (..., parameters): their energies, and the free parameters in their own units."""
        flat = positions.reshape(-1, len(self.names))
        whole = np.pad(flat, ((0, -len(flat) % _BATCH), (0, 0))).reshape(-1, _BATCH, len(self.names))
        rows = np.concatenate([np.asarray(self._compiled(batch), np.float64) for batch in whole])[: len(flat)]
        return rows[:, 0].reshape(positions.shape[:-1]), rows[:, 1:].reshape(positions.shape)

    def energy(self, positions: NDArray) -> NDArray[np.float64]:
        """The energies alone, and infinity where a prior has no density."""
        energy = self.evaluate(positions)[0]
        return np.where(np.isfinite(energy), energy, np.inf)

    def named(self, values: NDArray) -> dict[str, float]:
        """Every parameter by name, from the values of the free ones."""
        return self.fixed | dict(zip(self.names, values.tolist(), strict=True))
