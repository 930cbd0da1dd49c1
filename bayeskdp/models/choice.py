"""From what the user said, a name, ``module:NAME``, a `RadarModel` or stored parameters, to the model to run."""

import hashlib
import importlib
import inspect
import os
import sys
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from bayeskdp.core.errors import InputError
from bayeskdp.models.params import RadarParams, check_keys, check_value, load_params
from bayeskdp.models.radar_model import (
    BuiltInModel,
    RadarModel,
    built_in,
    built_in_models,
    covariate_functions,
    defaults_of,
    describe_parameter,
    priors_of,
    retired_of,
    traits_of,
)

DEFAULT_MODEL = "guided"

ModelLike = RadarModel | str
ParamsLike = RadarParams | str | os.PathLike[str]


class Fitted(NamedTuple):
    """A model with the parameters to run it with."""

    model: RadarModel
    params: RadarParams

    @property
    def values(self) -> dict[str, float]:
        """Every parameter, with defaults for those that the model has gained since the fit."""
        return defaults_of(self.model) | dict(self.params.values)


def offered_models() -> tuple[str, ...]:
    return tuple(name for name, model in built_in_models().items() if not model.traits.stands_for)


def find_model(model: ModelLike | None) -> RadarModel:
    if model is None or (isinstance(model, str) and model in offered_models()):
        return built_in(model or DEFAULT_MODEL)
    if isinstance(model, str) and ":" in model:
        model = _imported(model)
    if not isinstance(model, RadarModel):
        names = ", ".join(offered_models())
        raise InputError(f"model must be one of {names}, a RadarModel or my_module:NAME, not {model!r}")
    if model.name in built_in_models() and not isinstance(model, BuiltInModel):
        raise InputError(f"{model.name!r} is the name of a built-in model; give yours another")
    return model


def _imported(reference: str) -> RadarModel:
    module_name, _, name = reference.rpartition(":")
    if (folder := str(Path.cwd())) not in sys.path:
        sys.path.append(folder)  # last, so that no file there hides an installed package
    try:
        module = importlib.import_module(module_name.removesuffix(".py"))
    except Exception as error:  # the user's file may raise anything
        raise InputError(f"{reference}: cannot import {module_name}: {type(error).__name__}: {error}") from error
    models = {key: value for key, value in vars(module).items() if isinstance(value, RadarModel)}
    if name not in models:
        raise InputError(f"{reference}: {module_name} has no RadarModel {name}; it has {', '.join(models) or 'none'}")
    return models[name]


def choose(model: ModelLike | None, params: ParamsLike | None) -> tuple[RadarModel, RadarParams | None]:
    """The model to run, and the given parameters, loaded and checked against it."""
    asked = None if model is None and params is not None else find_model(model)
    if params is None:
        assert asked is not None
        return asked, None
    source = f"{params}: " if isinstance(params, str | os.PathLike) else ""
    loaded = load_params(params) if isinstance(params, str | os.PathLike) else params
    if not isinstance(loaded, RadarParams):
        raise InputError(f"params must be RadarParams, such as fit(scan).params, not {type(loaded).__name__}")
    chosen = built_in_models().get(loaded.model) or asked
    if chosen is None:
        raise InputError(
            f"{source}the parameters are for the model {loaded.model!r}, which is not one of "
            f"{', '.join(offered_models())}; give it as --model my_module:NAME (model=)"
        )
    if chosen.name != loaded.model or asked not in (None, chosen, traits_of(chosen).stands_for):
        assert asked is not None
        raise InputError(f"{source}the parameters are for the {loaded.model} model, not {asked.name}; fit that first")
    return chosen, loaded if isinstance(chosen, BuiltInModel) else _completed(chosen, loaded, source)


def _completed(model: RadarModel, params: RadarParams, source: str) -> RadarParams:
    """Check the parameters of a user's model, which loading could not, and add those that its priors fix."""
    priors, defaults = priors_of(model, params.band), defaults_of(model)
    fixed = {name: prior for name, prior in priors.items() if not callable(prior) and name not in defaults}
    values = fixed | dict(params.values)
    try:
        check_keys("parameters", values, [*priors, *defaults, *retired_of(model)])
        if missing := [name for name in priors if name not in values and name not in defaults]:
            raise InputError(f"missing from parameters: {', '.join(missing)}; fit again, or give the model defaults")
        for name, value in values.items():
            check_value(name, value, describe_parameter(model, name))
    except InputError as error:
        raise InputError(f"{source}{error}") from error
    return replace(params, values=values)


def fingerprint(model: RadarModel) -> str:
    """Text that changes when a user edits their model, as far as its source can be found."""
    if isinstance(model, BuiltInModel):
        return model.name
    digest = hashlib.sha256(repr(sorted(defaults_of(model).items())).encode())
    chains = (function for chain in model.declaration.discrete for function in (chain.start, chain.switch))
    for function in filter(callable, (*vars(model.declaration).values(), *chains, *covariate_functions(model))):
        for holder in (function, inspect.getmodule(function)):
            with suppress(OSError, TypeError):
                digest.update(inspect.getsource(holder).encode())  # type: ignore[arg-type]
    return f"{model.name} {digest.hexdigest()[:16]}"
