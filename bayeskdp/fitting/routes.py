"""`fit`: scans in, a radar's parameters out, with the posterior and a verdict on it."""

import dataclasses
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import inference
from bayeskdp._version import __version__
from bayeskdp.core.errors import InputError, RadarWarning
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import LARGEST_SEED, Progress, check_choice, check_freezing_level, check_whole
from bayeskdp.fitting.prior_changes import changed_priors, without_retired
from bayeskdp.fitting.quick import (
    QUICK_STRETCHES,
    STORED_DRAWS,
    Evidence,
    approximate,
    fitting,
    gather,
    make_params,
    priors_for,
)
from bayeskdp.fitting.report.verdict import judge
from bayeskdp.fitting.selection import Selection
from bayeskdp.io.atomic import PathLike, atomic_path
from bayeskdp.io.identity import radar_name
from bayeskdp.io.scan import open_scans
from bayeskdp.models.choice import ModelLike, find_model
from bayeskdp.models.observing import needs_of, no_reflectivity
from bayeskdp.models.params import RadarParams
from bayeskdp.models.radar_model import RadarModel, describe_parameter, traits_of
from bayeskdp.preparation import Prepared, prepare
from inference.posterior import spaced_draws
from inference.priors import Priors
from statespace import ParticleSettings

POSTERIOR_FORMAT_VERSION = 1
ROUTES = ("nuts", "quick", "pmmh")
OUTPUTS = ("radar.json", "posterior.nc", "report.html")

# A sampler evaluates the likelihood tens of thousands of times, so it takes the leading part of the selection:
# as much as lets it finish in a few minutes on two cores.
_STRETCHES = {"nuts": 96, "pmmh": 8}
_MOST_DRAWS = 100_000  # for each chain; the log-likelihood then takes 200 MB
_MOST_PARTICLES = 10_000  # for each ray; a fit then takes half a day


@dataclass(frozen=True)
class Fit:
    """What `fit` found.

    Attributes
    ----------
    params : RadarParams
        For `estimate`. ``params.fit`` holds ``route``, ``converged``, ``r_hat``, ``ess``, ``divergences``,
        ``stayed_at_prior`` and ``prior_only``.
    posterior : xarray.DataTree
        ArviZ data, with the further group ``band_checks``.
    """

    params: RadarParams
    posterior: xr.DataTree = field(repr=False)

    @property
    def verdict(self) -> str:
        """One line on whether to trust the fit, then each warning with what to do about it."""
        return str(judge(self.params, self.posterior))

    def save(self, directory: PathLike) -> None:
        """Write ``radar.json``, ``posterior.nc`` and ``report.html``. None is replaced until all are written."""
        from bayeskdp.fitting.report.page import render_report  # Matplotlib is slow to import

        with ExitStack() as stack:
            params, posterior, report = (stack.enter_context(atomic_path(Path(directory) / name)) for name in OUTPUTS)
            self.params.save(params)
            self.posterior.to_netcdf(posterior, engine="h5netcdf")
            report.write_text(render_report(self.params, self.posterior), encoding="utf-8")


def fit(
    data: Any,
    *,
    model: ModelLike = "guided",
    route: str = "nuts",
    sweep: int | None = None,
    band: str | None = None,
    priors: Mapping[str, Any] | None = None,
    freezing_level_km: float | None = None,
    draws: int | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
    progress: Progress | None = None,
    particles: int | ParticleSettings | None = None,
) -> Fit:
    """Learn a radar's parameters from its scans.

    Parameters
    ----------
    data : xarray.DataTree, xarray.Dataset, Py-ART Radar, or an iterable of them
        An iterable is gone through once, and only the most telling stretches of ray are kept.
    model : {"guided", "phase", "paper"} or RadarModel
    route : {"nuts", "quick", "pmmh"}
        NUTS on the Kalman likelihood, the posterior mode with a Gaussian about it, or particle marginal
        Metropolis-Hastings, which is meant for the paper model.
    sweep : int, optional
        Use only this sweep of each scan.
    band : {"S", "C", "X"}, optional
        By default from the file.
    priors : mapping, optional
        By parameter: a NumPyro distribution that replaces its prior, or a number that fixes it.
    freezing_level_km : float, optional
        Above sea level.
    draws : int, optional
        For each chain. By default a sampler runs until it has converged, within a limit.
    seed : int
        For the choice of stretches and for the sampler.
    overrides : Overrides, optional
        Field names, units, period, sign or offset, where they should not be detected.
    progress : callable, optional
        Called with the name of a stage and the share of it that is done.
    particles : int or statespace.ParticleSettings, optional
        For each ray, on the route "pmmh". By default as many as its chains need to mix, up to 256.

    Returns
    -------
    Fit

    Raises
    ------
    InputError
        If a scan has no phase, the scans differ in band, or an argument cannot be used.

    Warns
    -----
    RadarWarning
        For each warning in the verdict, such as too little rain, an unknown band or a fit that did not converge.
    """
    asked = find_model(model)
    check_choice("route", route, ROUTES)
    if draws is not None:
        check_whole("draws", draws, 10, _MOST_DRAWS)
    if particles is not None and route != "pmmh":
        raise InputError(f"--particles (particles=) is for the route pmmh, not {route}")
    if particles is not None and not isinstance(particles, ParticleSettings):
        check_whole("particles", particles, 2, _MOST_PARTICLES)
    priors = without_retired(asked, priors)
    changed_priors(asked, None, priors)  # a mistake should show before the scans are read
    evidence, radar = gather_from(
        data, asked, QUICK_STRETCHES, sweep, band, freezing_level_km=freezing_level_km, seed=seed, overrides=overrides
    )
    quick = route == "quick" or not evidence.enough_rain
    chosen = priors_for(evidence, priors, quick=quick)
    options: dict[str, Any] = {"seed": int(seed)} | ({} if draws is None else {"draws": int(draws)})

    if quick or evidence.selection is None:
        params, posterior = _quick(evidence, chosen, options, progress)
    else:
        options |= {} if particles is None else {"particles": particles}
        params, posterior = _sample(evidence, evidence.selection, chosen, route, options, progress)
    if evidence.selection and evidence.enough_rain:
        checks = inference.check_bands(evidence.model.declaration, params.values, evidence.selection.rays)
        posterior["band_checks"] = xr.DataTree(checks)
    _describe(posterior, evidence, radar)
    for concern in judge(params, posterior).concerns:
        warnings.warn(str(concern), RadarWarning, stacklevel=2)
    return Fit(params, posterior)


def gather_from(
    data: object,
    model: RadarModel,
    count: int,
    sweep: int | None,
    band: str | None,
    *,
    freezing_level_km: float | None,
    seed: int,
    overrides: Overrides | None,
) -> tuple[Evidence, str]:
    """The best ``count`` stretches of one scan or many, and the radar's name."""
    check_freezing_level(freezing_level_km)
    check_whole("seed", seed, 0, LARGEST_SEED)
    names: list[str] = []

    def sweeps() -> Iterator[Prepared]:
        for scan in open_scans(data, sweep=sweep, band=band, overrides=overrides):
            names.append(radar_name(scan.data))
            yield from prepare(scan, needs_of(model, freezing_level_km)).values()

    evidence = gather(sweeps(), model, count, seed)
    if evidence.model is not model:
        warnings.warn(no_reflectivity(model, evidence.model), RadarWarning, stacklevel=3)
    return evidence, names[0]


def _ray_ids(selection: Selection) -> list[str]:
    return [f"{sweep}:{ray}" for sweep, ray, _ in selection.source]


def _quick(
    evidence: Evidence, priors: Priors, options: dict[str, Any], progress: Progress | None
) -> tuple[RadarParams, xr.DataTree]:
    laplace = approximate(evidence, priors, progress)
    selection = evidence.selection if evidence.enough_rain else None
    rays, ray_ids = (selection.rays, _ray_ids(selection)) if selection else (None, None)
    model = evidence.model.declaration
    posterior = inference.sample_laplace(model, priors, rays, start=laplace, ray_ids=ray_ids, **options)
    stored = laplace.draws(STORED_DRAWS, options["seed"])
    return make_params(evidence, laplace.params(), stored, _record(posterior, evidence)), posterior


def _sample(
    evidence: Evidence,
    selection: Selection,
    priors: Priors,
    route: str,
    options: dict[str, Any],
    progress: Progress | None,
) -> tuple[RadarParams, xr.DataTree]:
    def stage(name: str) -> Any:
        return (lambda share: progress(name, share)) if progress else None

    model, leading = evidence.model.declaration, selection.take(slice(_STRETCHES[route]))
    sampler: Any = inference.fit_nuts if route == "nuts" else inference.fit_pmmh
    options = options | {"ray_ids": _ray_ids(leading), "progress": stage("Sampling")}
    with fitting(evidence.model):
        laplace = inference.fit_laplace(model, priors, leading.rays, progress=stage("Fitting"))
        posterior = sampler(model, priors, leading.rays, start=laplace, **options)
    joint = spaced_draws(posterior, STORED_DRAWS)
    stored = {name: np.array([draw[name] for draw in joint]) for name in laplace.space.names}
    params = make_params(evidence, inference.median_params(posterior), stored, _record(posterior, evidence))
    return dataclasses.replace(params, fit={**params.fit, "gates": leading.gates}), posterior


def _record(posterior: xr.DataTree, evidence: Evidence) -> dict[str, Any]:
    converged, r_hat, ess, divergences = inference.convergence(posterior)
    stayed = inference.prior_shift(posterior)["stayed"] | (not evidence.enough_rain)
    return {
        "route": posterior.attrs["route"],
        "converged": converged,
        "r_hat": round(r_hat, 4) if r_hat is not None and math.isfinite(r_hat) else None,  # JSON has no infinity
        "ess": None if ess is None else int(ess),
        "divergences": divergences,
        "stayed_at_prior": stayed["parameter"].to_numpy()[stayed.to_numpy()].tolist(),
    }


def _describe(posterior: xr.DataTree, evidence: Evidence, radar: str) -> None:
    def storable(text: str) -> str:
        """HDF5 takes neither a NUL, with which radars pad names, nor the surrogates of an undecodable file name."""
        return text.replace("\0", "").encode(errors="replace").decode()

    posterior.attrs |= {
        "bayeskdp_format_version": POSTERIOR_FORMAT_VERSION,
        "bayeskdp_version": __version__,
        "model": storable(evidence.model.name),
        "band": evidence.band or "unknown",
        "radar": storable(radar),
        "sweeps": storable("\n".join(evidence.sweeps)),
    }
    if advice := traits_of(evidence.model).misfit_advice:
        posterior.attrs["misfit_advice"] = advice
    for group in ("posterior", "prior", "constant_data"):
        for name, variable in posterior[group].data_vars.items():
            parameter = describe_parameter(evidence.model, str(name))
            variable.attrs |= {"units": parameter.unit, "long_name": parameter.meaning}
