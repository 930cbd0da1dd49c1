"""The posterior, stated once as a NumPyro model. The quick fit finds its mode, and NUTS samples it."""

import functools
from contextvars import ContextVar, copy_context
from typing import Any

import jax
import numpyro
import numpyro.distributions as dist
from jax import Array

from inference.priors import Priors
from statespace import Model, Rays
from statespace.forecast import forecast
from statespace.loops import may_hint
from statespace.model import Params

# True in our own optimiser and sampler, where the faster loop of `statespace.loops` is known to compile.
in_our_program = ContextVar("in_our_program", default=False)


def sample_parameters(priors: Priors) -> dict[str, Any]:
    """The NumPyro model of the priors alone. It returns every parameter, the fixed ones too."""
    params: dict[str, Any] = {}
    for name, prior in priors.items():
        if isinstance(prior, dist.Distribution):
            params[name] = numpyro.sample(name, prior)
        else:
            params[name] = numpyro.sample(name, prior(params)) if callable(prior) else prior
    return params


def phase_model(model: Model, priors: Priors, rays: Rays) -> None:
    """The NumPyro model of the parameters given rays, with the states integrated out by the Kalman filter.

    Hand it to `numpyro.infer.MCMC`, ``SVI`` or ``Predictive``, or call it from a larger model. A value in ``priors``
    may be one that the larger model has sampled. The site ``phase`` holds the log-likelihood of each ray.
    """
    params = sample_parameters(priors)
    with numpyro.plate("ray", rays.phase.shape[1]):
        numpyro.factor("phase", _log_likelihood(model, params, rays, in_our_program.get()))


# Its own jit drops the covariates that the model does not read. Inside a sampler's loop JAX 0.10 would keep them,
# and XLA would then abort on the hint of `statespace.loops`.
@functools.partial(jax.jit, static_argnames=("model", "hint"))
def _log_likelihood(model: Model, params: Params, rays: Rays, hint: bool) -> Array:
    def run() -> Array:
        may_hint.set(hint)
        return forecast(model, params, rays).log_density.sum(axis=0)

    return copy_context().run(run)
