"""`RadarModel`: all that the product needs to know of a model."""

import functools
import importlib
import pkgutil
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, SupportsIndex

from bayeskdp.core.errors import InputError
from bayeskdp.core.settings import check_choice
from bayeskdp.covariates.observations import PLAIN, CovariateSet
from bayeskdp.covariates.own import OwnCovariates
from statespace import Model, ParticleSettings
from statespace.parameters import RETIRED, Parameter

UNDESCRIBED = Parameter("", "")
BLIND_PARTICLES = 1000  # for each ray; particles that do not look ahead need about this many to keep up
_SWITCHING_PARTICLES = 32  # for discrete states, where each particle carries a whole Kalman filter

Priors = Mapping[str, Any]  # as `inference.default_priors` gives them


@dataclass(frozen=True)
class Traits:
    """How the product treats a built-in model. A model that starts from it is treated the same."""

    covariates: CovariateSet = PLAIN
    without_reflectivity: "RadarModel | None" = None  # runs in its place on a sweep that has no Z
    held: Callable[[str | None], Mapping[str, float]] | None = None  # by band, what the quick fit does not learn
    smooth: bool = True  # false where the forward filter is the default
    misfit_advice: str | None = None  # for a fit whose intervals fail their checks
    stands_for: "RadarModel | None" = None  # the model of which this one is a fixed setting, with nothing to fit


@dataclass(frozen=True, eq=False, repr=False)
class RadarModel:
    """A model that `fit`, `estimate` and `draw_posterior` can run.

    Parameters
    ----------
    name : str
        Goes into ``radar.json``. It cannot be that of a built-in model.
    declaration : statespace.Model
    priors : mapping, or a function from the band ("S", "C", "X" or None) to one
        By parameter: a NumPyro distribution, a number that fixes it, or a function from the parameters before it to
        a distribution.
    covariates : callable, optional
        Takes a sweep's Dataset and gives numbers or fields on its gates, by name. The declaration reads them as
        ``gate.NAME``, beside ``gate_km`` and ``start_error``. They must be finite wherever the phase is used.
    base : str or RadarModel, optional
        A model to start from, such as "guided". Its covariates, priors and settings apply unless replaced here.
    parameters : mapping, optional
        By parameter, ``(unit, meaning)`` or ``(unit, meaning, low, high)``, for the report and for checking values.
    defaults : mapping, optional
        Values for parameters that a stored ``radar.json`` lacks, because the model gained them later.
    particles : statespace.ParticleSettings, optional
        How the particle method runs it.

    Examples
    --------
    >>> mine = RadarModel("mine", declaration, priors, covariates=lambda sweep: {"width": sweep.WRADH})
    >>> result = estimate(scan, fit(scan, model=mine, route="quick").params, model=mine)
    """

    name: str
    declaration: Model
    priors: Priors | Callable[[str | None], Priors]
    covariates: OwnCovariates | None = None
    _: KW_ONLY
    base: "RadarModel | str | None" = None
    parameters: Mapping[str, Any] = field(default_factory=dict)
    defaults: Mapping[str, float] = field(default_factory=dict)
    particles: ParticleSettings | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name.strip():
            raise InputError(f"a model's name must be some text, not {self.name!r}")
        if not isinstance(self.declaration, Model):
            raise InputError(f"the declaration must be a statespace.Model, not a {type(self.declaration).__name__}")
        if not (isinstance(self.priors, Mapping) or callable(self.priors)):
            raise InputError(f"priors must hold names and distributions, not a {type(self.priors).__name__}")
        if self.covariates is not None and not callable(self.covariates):
            raise InputError("covariates must be a function of a sweep, such as lambda sweep: {'width': sweep.WRADH}")

    def __repr__(self) -> str:
        return f"RadarModel({self.name!r})"

    @functools.cached_property
    def _parent(self) -> "RadarModel | None":
        if isinstance(self.base, str):
            check_choice("base", self.base, tuple(built_in_models()))
            return built_in_models()[self.base]
        return self.base

    @functools.cached_property
    def _kin(self) -> "RadarModel | None":
        """The base, or else the built-in model whose ``derive`` the declaration kept, and whose covariates it needs."""
        alike = (x for x in built_in_models().values() if x.declaration.derive is self.declaration.derive)
        return self._parent or next(alike, None)

    def _traits(self) -> Traits:
        # A built-in stand-in would silently replace the user's equations.
        return (
            replace(self._kin._traits(), without_reflectivity=None, held=None, stands_for=None)
            if self._kin
            else Traits()
        )

    def _lineage(self) -> "list[RadarModel]":
        return [*(self._parent._lineage() if self._parent else ()), self]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class BuiltInModel(RadarModel):
    traits: Traits = Traits()

    def _traits(self) -> Traits:
        return self.traits

    def __reduce_ex__(self, protocol: SupportsIndex) -> tuple:
        # By name, so that a Dask worker gets its own instance and the programs already compiled for it.
        return built_in, (self.name,)


@functools.cache
def built_in_models() -> dict[str, BuiltInModel]:
    """By name. Each file of ``models/built_in`` declares one, as ``MODEL``."""
    package = importlib.import_module("bayeskdp.models.built_in")
    files = (importlib.import_module(f"{package.__name__}.{x.name}") for x in pkgutil.iter_modules(package.__path__))
    return {file.MODEL.name: file.MODEL for file in files}


def built_in(name: str) -> BuiltInModel:
    return built_in_models()[name]


def traits_of(model: RadarModel) -> Traits:
    return model._traits()


def particles_of(model: RadarModel) -> ParticleSettings:
    """By default blind, since looking ahead misleads on a model with a sharp step or a wall."""
    if model.declaration.discrete:
        return model.particles or ParticleSettings(count=_SWITCHING_PARTICLES, steered=False)
    inherited = model._kin.particles if model._kin else None
    return model.particles or inherited or ParticleSettings(count=BLIND_PARTICLES, steered=False)


def priors_of(model: RadarModel, band: str | None) -> dict[str, Any]:
    layers = (x.priors(band) if callable(x.priors) else x.priors for x in model._lineage())
    return {name: prior for layer in layers for name, prior in layer.items()}


def held_in_quick_fit(model: RadarModel, band: str | None) -> dict[str, float]:
    """The parameters that differ little between radars, at the values that fits to many radars gave."""
    held = traits_of(model).held
    return dict(held(band)) if held else {}


def retired_of(model: RadarModel) -> Mapping[str, Parameter]:
    """Parameters that only earlier releases of the model had."""
    return {} if traits_of(model).covariates is PLAIN else RETIRED


def defaults_of(model: RadarModel) -> dict[str, float]:
    return {name: value for x in model._lineage() for name, value in x.defaults.items()}


def describe_parameter(model: RadarModel, name: str) -> Parameter:
    known = (x.parameters[name] for x in reversed(model._lineage()) if name in x.parameters)
    return Parameter(*next(known, UNDESCRIBED))


def covariate_functions(model: RadarModel) -> list[OwnCovariates]:
    return [x.covariates for x in model._lineage() if x.covariates]
