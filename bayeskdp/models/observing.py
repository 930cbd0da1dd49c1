"""A model meets a sweep: its covariates, and plain messages for the mistakes that show only then."""

from collections.abc import Iterator
from contextlib import contextmanager

from bayeskdp.core.errors import InputError
from bayeskdp.covariates.observations import Observations
from bayeskdp.covariates.own import own_covariates
from bayeskdp.io.scan import naming
from bayeskdp.models.radar_model import RadarModel, covariate_functions, defaults_of, priors_of, traits_of
from bayeskdp.preparation import Needs, Prepared
from statespace import EngineError, Gate

_RESERVED = ("gate_km", "start_error", "phase", "seen", "relaxed")  # every gate has these already


def needs_of(model: RadarModel, freezing_level_km: float | None, fitted_band: str | None = None) -> Needs:
    return Needs(
        all_variables=bool(covariate_functions(model)),
        fitted_band=fitted_band,
        freezing_level_km=freezing_level_km,
    )


def model_for(model: RadarModel, has_reflectivity: bool) -> RadarModel:
    """The model itself, or the one that stands in for it on a sweep without Z."""
    traits = traits_of(model)
    if has_reflectivity or not traits.covariates.reads_moments:
        return model
    if traits.without_reflectivity is None:
        raise InputError(f"the {model.name} model needs a reflectivity, and the sweep has none")
    return traits.without_reflectivity


def observe(prepared: Prepared, model: RadarModel) -> Observations:
    covariates = traits_of(model).covariates
    pieces = covariates.gather(prepared)
    with naming(prepared.label):
        for function in covariate_functions(model):
            pieces.own.update(own_covariates(function, prepared))
    for name in pieces.own:
        if name in _RESERVED:
            raise InputError(f"the covariate {name} has a name that every gate has already; rename it")
        if name in priors_of(model, prepared.sweep.band) or name in defaults_of(model):
            raise InputError(f"the covariate {name} has the name of a parameter of the {model.name} model; rename it")
    return Observations(prepared, covariates, pieces)


@contextmanager
def explaining(model: RadarModel) -> Iterator[None]:
    """Name what a declaration reads from a gate and was never given, or what an engine cannot run."""
    try:
        yield
    except EngineError as error:
        raise InputError(f"the {model.name} model: {error}") from error
    except AttributeError as error:
        if not isinstance(error.obj, Gate):
            raise
        raise InputError(
            f"the {model.name} model reads gate.{error.name}, which is none of its parameters and covariates: "
            f"{', '.join(sorted(vars(error.obj)))}"
        ) from error


def no_reflectivity(model: RadarModel, stand_in: RadarModel) -> str:
    return f"no reflectivity: the {stand_in.name} model is used instead of {model.name}"
