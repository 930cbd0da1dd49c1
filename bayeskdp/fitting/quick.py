"""From scans to `RadarParams`: the steps that every route shares, and the quick route itself."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.errors import InputError
from bayeskdp.covariates.observations import Observations, observe
from bayeskdp.fitting.planning import NO_REFLECTIVITY, Progress
from bayeskdp.fitting.selection import Selection, padded, select_stretches
from bayeskdp.models.params import RadarParams
from bayeskdp.quality.scan import Scan
from bayeskdp.solve.engines import DECLARATIONS, KALMAN_RAYS
from inference.laplace import Laplace, fit_laplace
from inference.priors import Priors, default_priors
from statespace import kalman_marginals
from statespace.model import as_float32

STORED_DRAWS = 16  # in radar.json; enough to spread joint draws of rays over the posterior
QUICK_STRETCHES = 384  # some 50,000 gates; more no longer lowers the error of Kdp
_FEW_STRETCHES = 32  # a single ray or a small sector gets a small program
_FEWEST_GATES = 200  # with fewer, even the noise level is barely learned
_LEAST_RISE = 5.0  # degrees of Φdp that a tenth of the stretches must reach; noise and δ alone give less
_WIDEST = 3.0  # factor on a band; beyond it the Gaussian about the mode says more than the data do


@dataclass(frozen=True)
class Evidence:
    """What some scans offer a fit. ``sweeps`` names the sweep numbers in ``selection.source``."""

    model: str
    band: str | None
    selection: Selection | None
    sweeps: list[str]
    radar: str

    @property
    def enough_rain(self) -> bool:
        selection = self.selection
        return bool(selection and selection.gates >= _FEWEST_GATES and np.quantile(selection.phidp, 0.9) >= _LEAST_RISE)


def gather(
    scans: Iterable[Scan], model: str, count: int, *, freezing_level_km: float | None = None, seed: int = 0
) -> Evidence:
    """Go through the scans once, keeping only the best ``count`` stretches. The first sweep settles model and band."""
    sweeps: list[str] = []
    settled: dict[str, Any] = {}

    def observations() -> Iterator[Observations]:
        for scan in scans:
            for name, sweep, clean in scan.cleaned(model):
                if model == "guided" and sweep.reflectivity is None and settled.get("model") != "guided":
                    scan.note(NO_REFLECTIVITY)
                    settled.setdefault("model", "phase")
                settled.setdefault("model", model)
                settled.setdefault("radar", str(scan.data.attrs.get("instrument_name", "")))
                if settled.setdefault("band", sweep.band) != sweep.band and sweep.band and settled["band"]:
                    raise InputError(
                        f"{scan.source}: is {sweep.band} band, but earlier scans are {settled['band']} band"
                    )
                if settled["model"] != "guided" or sweep.reflectivity is not None:
                    sweeps.append(f"{scan.source} {name}".strip())
                    yield observe(sweep, clean, settled["model"], freezing_level_km)

    selection = select_stretches(observations(), count, seed)
    if not settled:
        raise InputError("no scan was given")
    return Evidence(settled["model"], settled["band"], selection, sweeps, settled["radar"])


def approximate(evidence: Evidence, priors: Priors, progress: Progress | None) -> Laplace:
    """The Laplace approximation to the posterior, or to the prior where there is too little rain."""
    rays = None
    if evidence.selection and evidence.enough_rain:
        count = len(evidence.selection.source)
        rays = padded(
            evidence.selection.rays, _FEW_STRETCHES if count <= _FEW_STRETCHES else max(count, QUICK_STRETCHES)
        )
    report = (lambda share: progress("Fitting", share)) if progress else None
    return fit_laplace(DECLARATIONS[evidence.model], priors, rays, progress=report)


def quick_params(scan: Scan, model: str, freezing_level_km: float | None, progress: Progress | None) -> RadarParams:
    evidence = gather([scan], model, QUICK_STRETCHES, freezing_level_km=freezing_level_km)
    laplace = approximate(evidence, default_priors(evidence.model, evidence.band), progress)
    record = {"route": "quick", "converged": laplace.converged}
    return make_params(evidence, laplace.params(), laplace.draws(STORED_DRAWS), record)


def make_params(
    evidence: Evidence, values: Mapping[str, float], draws: Mapping[str, NDArray], record: Mapping[str, Any]
) -> RadarParams:
    """``draws`` holds `STORED_DRAWS` draws of each free parameter; ``record`` goes into ``RadarParams.fit``."""
    gates = evidence.selection.gates if evidence.selection and evidence.enough_rain else 0
    return RadarParams(
        model=evidence.model,
        band=evidence.band,
        values={name: _short(value) for name, value in values.items()},
        widening=_widening(evidence, values, draws),
        fit={**record, "prior_only": not evidence.enough_rain, "gates": gates, "sweeps": len(evidence.sweeps)},
        draws={name: [_short(value) for value in row] for name, row in draws.items()},
    )


def _short(value: float) -> float:
    return float(f"{value:.5g}")


def _widening(evidence: Evidence, values: Mapping[str, float], draws: Mapping[str, NDArray]) -> dict[str, float]:
    """By the law of total variance: total over conditional standard deviation, averaged over the fit's gates.

    Running each draw at every gate of every scan would multiply the cost of `estimate` for a few percent of width.
    """
    if evidence.selection is None:
        return {"kdp": 1.0, "phidp": 1.0}
    rays = padded(evidence.selection.take(slice(KALMAN_RAYS)).rays, KALMAN_RAYS)
    seen = np.isfinite(rays.phase)

    def run(changes: Mapping[str, float]) -> Any:
        return jax.device_get(kalman_marginals(DECLARATIONS[evidence.model], as_float32({**values, **changes}), rays))

    central = run({})
    others = [run(dict(zip(draws, row, strict=True))) for row in zip(*draws.values(), strict=True)]

    def factor(name: str) -> float:
        between = np.var([getattr(other, name).mean[seen] for other in others], axis=0, ddof=1)
        ratio = np.nanmean(between / np.maximum(getattr(central, name).sd[seen] ** 2, 1e-12))
        return _short(min(float(np.sqrt(1 + ratio)), _WIDEST))

    return {name: factor(name) for name in ("kdp", "phidp")}
