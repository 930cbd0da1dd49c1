"""A model's priors with the user's changes, checked."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro.distributions import Distribution

from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.models.params import check_keys, check_value
from bayeskdp.models.radar_model import (
    BuiltInModel,
    RadarModel,
    defaults_of,
    describe_parameter,
    held_in_quick_fit,
    priors_of,
    retired_of,
)
from inference.model import sample_parameters
from inference.priors import Prior
from statespace.parameters import Parameter


def without_retired(model: RadarModel, changes: Mapping[str, Any] | None) -> Mapping[str, Any] | None:
    """Warn of parameters that only earlier releases had, and drop them, so that the programs of those still run."""
    if not isinstance(changes, Mapping):
        return changes
    known = priors_of(model, None) | defaults_of(model)
    if retired := [name for name in changes if name in retired_of(model) and name not in known]:
        message = f"the {model.name} model no longer has {', '.join(retired)}; the value or prior given is ignored"
        warnings.warn(message, RadarWarning, stacklevel=3)
    return {name: prior for name, prior in changes.items() if name not in retired}


def changed_priors(
    model: RadarModel, band: str | None, changes: Mapping[str, Any] | None = None, *, quick: bool = False
) -> dict[str, Prior]:
    """With ``quick``, the parameters that differ little between radars are fixed, unless the user names them."""
    priors = priors_of(model, band)
    priors |= {name: value for name, value in defaults_of(model).items() if name not in priors}
    if changes is not None:
        check_keys(f"the priors of the {model.name} model", changes, priors)
        priors |= changes
    held = priors | (held_in_quick_fit(model, band) if quick else {}) | dict(changes or {})
    if any(map(callable, held.values())):  # a user who fixes all the others wants these learned
        priors = held
    unchecked = (changes or {}) if isinstance(model, BuiltInModel) else priors
    for name, prior in unchecked.items():
        if not callable(prior):
            check_value(name, prior, describe_parameter(model, name))
    if not any(map(callable, priors.values())):
        raise InputError("priors fix every parameter, so there is nothing to fit; build a RadarParams instead")
    for name, law in _laws(priors).items() if unchecked else ():
        if name in unchecked:
            _check_law(name, law, describe_parameter(model, name))
    return priors


def _laws(priors: Mapping[str, Prior]) -> dict[str, Distribution]:
    """Each free parameter's distribution at one joint draw, since a prior may depend on those before it."""
    laws: dict[str, Distribution] = {}
    values: dict[str, Any] = {}
    for name, prior in priors.items():
        if not callable(prior):
            values[name] = prior
            continue
        try:
            law = prior if isinstance(prior, Distribution) else prior(values)
        except KeyError as error:
            raise InputError(f"the prior of {name} needs {error}, which does not come before it") from error
        if not isinstance(law, Distribution) or law.shape() != () or law.is_discrete:
            raise InputError(f"the prior of {name} must be a number or a continuous NumPyro distribution of one value")
        laws[name] = law
        values |= numpyro.handlers.seed(sample_parameters, jax.random.key(0))({name: law})
    return laws


def _check_law(name: str, law: Distribution, parameter: Parameter) -> None:
    low, high = getattr(law.support, "lower_bound", -math.inf), getattr(law.support, "upper_bound", math.inf)
    if low < parameter.low or high > parameter.high:
        raise InputError(
            f"the prior of {name} reaches from {float(low):g} to {float(high):g}, but {name} must lie between "
            f"{parameter.low:g} and {parameter.high:g}; use a distribution such as LogNormal, Beta or Uniform"
        )
    if not np.isfinite(law.log_prob(law.sample(jax.random.key(0)))):
        raise InputError(f"the prior of {name} has no finite density; check its arguments")
