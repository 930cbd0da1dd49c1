"""From scans to `RadarParams`: the steps that every route shares, and the quick route itself."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.core.settings import Progress
from bayeskdp.covariates.noise_level import usual_level
from bayeskdp.covariates.observations import Observations
from bayeskdp.fitting.prior_changes import changed_priors
from bayeskdp.fitting.selection import Selection, select_stretches
from bayeskdp.models.choice import Fitted
from bayeskdp.models.observing import explaining, model_for, observe
from bayeskdp.models.params import RadarParams
from bayeskdp.models.radar_model import RadarModel
from bayeskdp.preparation import Prepared
from inference.laplace import Laplace, fit_laplace
from inference.priors import Priors

STORED_DRAWS = 16  # in radar.json; enough to spread joint draws of rays over the posterior
QUICK_STRETCHES = 96  # some 13,000 gates; four times as many lower the error of Kdp by under 1%
_FEWEST_GATES = 200  # with fewer, even the noise level is barely learned
_LEAST_RISE = 5.0  # degrees of Φdp that a tenth of the stretches must reach; noise and δ alone give less


@dataclass(frozen=True)
class Evidence:
    """What some scans offer a fit. ``sweeps`` names the sweep numbers in ``selection.source``."""

    model: RadarModel
    band: str | None
    selection: Selection | None
    sweeps: list[str]

    @property
    def enough_rain(self) -> bool:
        selection = self.selection
        return bool(selection and selection.gates >= _FEWEST_GATES and np.quantile(selection.phidp, 0.9) >= _LEAST_RISE)


def gather(sweeps: Iterable[Prepared], model: RadarModel, count: int, seed: int = 0) -> Evidence:
    """Go through the sweeps once, keeping only the best ``count`` stretches. The first settles model and band."""
    stream = iter(sweeps)
    if (first := next(stream, None)) is None:
        raise InputError("no scan was given")
    model, band = model_for(model, first.sweep.reflectivity is not None), first.sweep.band
    labels: list[str] = []

    def observations() -> Iterator[Observations]:
        for prepared in itertools.chain([first], stream):
            sweep = prepared.sweep
            if band and sweep.band not in (None, band):
                raise InputError(f"{prepared.label}: is {sweep.band} band, but earlier scans are {band} band")
            if model_for(model, sweep.reflectivity is not None) is model:
                labels.append(prepared.label)
                yield observe(prepared, model)

    return Evidence(model, band, select_stretches(observations(), count, seed), labels)


def priors_for(evidence: Evidence, changes: Mapping[str, Any] | None = None, *, quick: bool) -> Priors:
    """The model's priors with the user's changes. A model whose noise follows each sweep is told the usual level."""
    priors = changed_priors(evidence.model, evidence.band, changes, quick=quick)
    usual = usual_level(evidence.selection.rays.covariates) if evidence.selection and evidence.enough_rain else {}
    return priors | {name: value for name, value in usual.items() if name in priors and name not in (changes or {})}


def approximate(evidence: Evidence, priors: Priors, progress: Progress | None) -> Laplace:
    """The Laplace approximation to the posterior, or to the prior where there is too little rain."""
    rays = evidence.selection.rays if evidence.selection and evidence.enough_rain else None
    report = (lambda share: progress("Fitting", share)) if progress else None
    with fitting(evidence.model):
        return fit_laplace(evidence.model.declaration, priors, rays, progress=report)


@contextmanager
def fitting(model: RadarModel) -> Iterator[None]:
    """Turn the samplers' complaints into the product's."""
    with explaining(model):
        try:
            yield
        except ValueError as error:
            raise InputError(f"cannot fit the {model.name} model: {error}") from error


def quick_fit(sweeps: Iterable[Prepared], model: RadarModel, progress: Progress | None = None) -> Fitted:
    evidence = gather(sweeps, model, QUICK_STRETCHES)
    laplace = approximate(evidence, priors_for(evidence, quick=True), progress)
    record = {"route": "quick", "converged": laplace.converged}
    return Fitted(evidence.model, make_params(evidence, laplace.params(), laplace.draws(STORED_DRAWS), record))


def make_params(
    evidence: Evidence, values: Mapping[str, float], draws: Mapping[str, NDArray], record: Mapping[str, Any]
) -> RadarParams:
    """``draws`` holds `STORED_DRAWS` draws of each free parameter; ``record`` goes into ``RadarParams.fit``."""
    gates = evidence.selection.gates if evidence.selection and evidence.enough_rain else 0
    return RadarParams(
        model=evidence.model.name,
        band=evidence.band,
        values={name: _short(value) for name, value in values.items()},
        fit={**record, "prior_only": not evidence.enough_rain, "gates": gates, "sweeps": len(evidence.sweeps)},
        draws={name: [_short(value) for value in row] for name, row in draws.items()},
    )


def _short(value: float) -> float:
    return float(f"{value:.5g}")
