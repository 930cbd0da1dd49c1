"""Which model and parameters each sweep of a scan is run with, and the warnings that this choice calls for."""

from collections.abc import Collection

from bayeskdp.core.settings import Progress
from bayeskdp.covariates.noise_level import noise_level
from bayeskdp.models.choice import Fitted
from bayeskdp.models.observing import model_for, needs_of, no_reflectivity
from bayeskdp.models.params import RadarParams
from bayeskdp.models.radar_model import RadarModel, traits_of
from bayeskdp.preparation import Needs, Prepared

NO_BAND = (
    "the radar's band is not in the file, so the priors span S to X band and attenuation is that of C band with "
    "an interval as wide as the three; --band (band=) would improve the attenuation correction above all, and δ"
)
NO_RHOHV = "no RHOHV: weather is told from noise by the phase alone, and the noise level is taken as even"
TOO_LITTLE_RAIN = (
    "too little rain to fit: the parameters are the prior for the band, and the intervals are not tuned to this radar"
)
NOT_CONVERGED = "the fit of the parameters did not converge: treat the intervals with care, and read the report"

_USUAL_CHANGE = 1.7  # factor on the noise; between days and between the cuts of a volume it stays within 1.5


def needs_for(model: RadarModel | None, params: RadarParams | None, freezing_level_km: float | None) -> Needs:
    """``model`` is ``None`` for a window filter."""
    # A fixed setting of a model names a band too, but was not fitted to this radar.
    band = params.band if params and not (model and traits_of(model).stands_for) else None
    if model is None:
        return Needs(fitted_band=band, freezing_level_km=freezing_level_km)
    return needs_of(model, freezing_level_km, band)


def plan(
    model: RadarModel, params: RadarParams | None, progress: Progress | None, sweeps: list[Prepared]
) -> list[Fitted]:
    """What each sweep is run with. A model without given parameters gets a quick fit to these sweeps."""
    models = [model_for(model, prepared.sweep.reflectivity is not None) for prepared in sweeps]
    fits = {model: Fitted(model, params)} if params else {}
    for needed in dict.fromkeys(models):
        if needed not in fits:
            from bayeskdp.fitting.quick import quick_fit  # NumPyro is slow to import, and only a fit needs it

            fits[needed] = quick_fit(sweeps, needed, progress)
    return [fits[needed] for needed in models]


def notes_on(
    model: RadarModel | None, params: RadarParams | None, band: str | None, roles: Collection[str]
) -> list[str]:
    """What a user should know of running ``model`` on a sweep of this band with these moments."""
    notes = []
    if params and params.fit.get("prior_only"):
        notes.append(TOO_LITTLE_RAIN)
    elif params and params.fit.get("converged") is False:
        notes.append(NOT_CONVERGED)
    if band is None:
        notes.append(NO_BAND)
    elif params and params.band not in (None, band):
        notes.append(f"the parameters are for {params.band} band, but this radar is {band} band; fit this radar")
    if model and (stand_in := model_for(model, "reflectivity" in roles)) is not model:
        notes.append(f"{no_reflectivity(model, stand_in)}, and attenuation is left out")
    elif model and traits_of(model).covariates.reads_moments and "zdr" not in roles:
        notes.append(f"no Zdr: the {model.name} model uses reflectivity alone")
    if "rhohv" not in roles:
        notes.append(NO_RHOHV)
    return notes


def noise_notes(prepared: Prepared, params: RadarParams) -> list[str]:
    """Stored noise follows each sweep's own, but a large change is a sign of another radar or pulse setting."""
    if (usual := params.values.get("usual_roughness", 0)) <= 0 or prepared.clean.smoothed:
        return []
    ratio = noise_level(prepared.clean.phase, prepared.sweep.rhohv)["roughness"] / usual
    if ratio == 0 or 1 / _USUAL_CHANGE < ratio < _USUAL_CHANGE:
        return []
    return [
        "this scan disagrees with its parameters (radar.json): its phase is far "
        f"{'noisier' if ratio > 1 else 'smoother'} than that of the fit, and the noise was scaled to match; fit again "
        "on scans of this radar and pulse setting"
    ]
