"""The NumPyro model that every route to the posterior shares."""

from typing import Any

import numpyro
import numpyro.distributions as dist

from inference.priors import Priors
from statespace import Model, Rays, kalman_log_likelihood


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
    """The NumPyro model of the parameters given rays, with the states integrated out by the Kalman filter."""
    numpyro.factor("phase", kalman_log_likelihood(model, sample_parameters(priors), rays).sum())
