"""The free parameters as one unconstrained vector, which is where optimisers and samplers work."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpy.typing import NDArray
from numpyro.distributions.transforms import biject_to
from numpyro.infer.util import constrain_fn, potential_energy

from inference.priors import Prior, Priors, sample_parameters


def is_fixed(prior: Prior) -> bool:
    return not callable(prior)


class PriorTerms(NamedTuple):
    """At one vector: the prior's energy and its gradient, and the parameters' values and their Jacobian."""

    energy: float
    gradient: NDArray[np.float64]
    values: NDArray[np.float64]
    jacobian: NDArray[np.float64]


class ParameterSpace:
    """Maps between a vector and the named parameters of some priors."""

    def __init__(self, priors: Priors) -> None:
        self.names = tuple(name for name, prior in priors.items() if not is_fixed(prior))
        self.fixed = {name: float(prior) for name, prior in priors.items() if is_fixed(prior)}  # type: ignore[arg-type]
        if not self.names:
            raise ValueError("every parameter is fixed, so there is nothing to fit")
        self._model = functools.partial(sample_parameters, priors)
        self._terms = jax.jit(
            lambda at: (*jax.value_and_grad(self.energy)(at), self.values(at), jax.jacfwd(self.values)(at))
        )

    def prior_terms(self, position: NDArray[np.float64]) -> PriorTerms:
        energy, *arrays = self._terms(position)
        return PriorTerms(float(energy), *(np.asarray(array, np.float64) for array in arrays))

    def _named(self, position: Array) -> dict[str, Array]:
        return dict(zip(self.names, position, strict=True))

    def values(self, position: Array) -> Array:
        """The free parameters in their own units, in the order of ``names``."""
        constrained = constrain_fn(self._model, (), {}, self._named(position))
        return jnp.stack([constrained[name] for name in self.names])

    def params(self, position: Array) -> dict[str, Array | float]:
        """Every parameter by name, as the engines take them."""
        return {**self.fixed, **self._named(self.values(position))}

    def energy(self, position: Array) -> Array:
        """The negative log prior density of the vector."""
        return potential_energy(self._model, (), {}, self._named(position))

    def start(self) -> NDArray[np.float64]:
        """A central point: each prior's mean, or the middle of its support where it has no finite mean."""

        def central(site: dict) -> Array:
            transform = biject_to(site["fn"].support)
            try:
                mean = site["fn"].mean
            except NotImplementedError:
                return transform(0.0)
            return jnp.where(jnp.isfinite(mean), mean, transform(0.0))

        def position() -> Array:
            sites = numpyro.handlers.trace(numpyro.handlers.substitute(self._model, substitute_fn=central)).get_trace()
            return jnp.stack([biject_to(sites[name]["fn"].support).inv(sites[name]["value"]) for name in self.names])

        return np.asarray(jax.jit(position)(), np.float64)
