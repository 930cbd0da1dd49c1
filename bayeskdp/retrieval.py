"""From one sweep's clean phase to the output fields, as (rays, gates) arrays."""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri
from numpy.typing import NDArray

from bayeskdp import baselines
from bayeskdp.attenuation import path_attenuation
from bayeskdp.bands import Band, band_of
from bayeskdp.chunks import Chunk, chunks, for_each
from bayeskdp.engines import Settings, covariates_of, joint_draws, marginals
from bayeskdp.observations import beam_height_km, observe
from bayeskdp.params import RadarParams
from bayeskdp.quality.control import CleanPhase, Flag
from bayeskdp.sweep import Field, Sweep
from statespace import Marginal, Marginals

_HIGHEST_RAIN_KM = 5.5  # above sea level; no freezing level is higher, so it stands in where none is given
_LIGHT_RAIN_DELTA = 0.15  # degrees of δ that cannot be told from the system offset: the prior spread of c
_RAIN_DRAWS = 192  # band edges to about a tenth of a standard deviation
_PATH_FIELDS = ("PIA", "PIA_LOWER", "PIA_UPPER")


def offset_uncertainty(clean: CleanPhase) -> float:
    """Degrees. All rays share this error, so no amount of smoothing removes it."""
    return float(np.hypot(clean.offset_error, _LIGHT_RAIN_DELTA))


def _widen(marginal: Marginal, factor: Array, extra_sd: Array | float, reach: Array) -> Marginal:
    def margin(half: Array, extra: Array | float) -> Array:
        return jnp.sqrt((factor * half) ** 2 + extra**2)

    lower = marginal.mean - margin(marginal.mean - marginal.lower, reach * extra_sd)
    upper = marginal.mean + margin(marginal.upper - marginal.mean, reach * extra_sd)
    return Marginal(marginal.mean, margin(marginal.sd, extra_sd), lower, upper)


@functools.partial(jax.jit, static_argnames=("attenuation", "band"))
def _finish(
    posterior: Marginals, inputs: dict[str, Array], scalars: dict[str, Array], attenuation: str | None, band: Band
) -> dict[str, Array]:
    """Widen the bands, add attenuation, blank what lies outside echo, and turn everything to (rays, gates)."""
    reach, echo = ndtri(0.5 + 0.5 * scalars["level"]), inputs["echo"].T
    kdp = _widen(posterior.kdp, scalars["kdp"], 0.0, reach)
    # Doubt about the parameters does not make negative Kdp possible in rain.
    kdp = kdp._replace(lower=jnp.where(posterior.kdp.lower >= 0, jnp.maximum(kdp.lower, 0), kdp.lower))
    phidp = _widen(posterior.phidp, scalars["phidp"], scalars["offset_sd"], reach)
    fields = {"DELTA_EST": posterior.delta.mean}
    for prefix, marginal in (("KDP", kdp), ("PHIDP", phidp)):
        fields |= {f"{prefix}_{kind}": x for kind, x in zip(("EST", "SD", "LOWER", "UPPER"), marginal, strict=True)}
    fields = {name: jnp.where(echo, values, jnp.nan) for name, values in fields.items()}
    if attenuation:
        gate = jnp.arange(len(echo))[:, None]
        rain = (gate >= inputs["rain_from"]) & (gate < inputs["rain_to"])
        rain &= echo if attenuation == "zphi" else True
        margin = jnp.minimum(phidp.upper - phidp.mean, scalars["widest_margin"])
        dbz = inputs["dbz"].T if attenuation == "zphi" else phidp.mean
        path = path_attenuation(attenuation, phidp.mean, margin, dbz, rain, scalars["gate_km"], band, reach)
        fields |= {"AH": jnp.where(echo, path.specific, jnp.nan), **dict(zip(_PATH_FIELDS, path[1:], strict=True))}
    return {name: values.T for name, values in fields.items()}


def _rain_limits(sweep: Sweep, clean: CleanPhase, freezing_level_km: float | None) -> tuple[NDArray, NDArray]:
    """For each ray, the gates from and to which it may cross rain: below the freezing level, up to its last echo."""
    size = clean.blocks.size
    below = beam_height_km(sweep, sweep.range_km[::size]) < (
        _HIGHEST_RAIN_KM if freezing_level_km is None else freezing_level_km
    )
    to = np.where(below.any(axis=1), size * (below.shape[1] - below[:, ::-1].argmax(axis=1)), 0)
    last_echo = clean.echo.shape[1] - clean.echo[:, ::-1].argmax(axis=1)
    return (size * below.argmax(axis=1)).astype(np.int32), np.minimum(to, last_echo).astype(np.int32)


def _window_filter(method: str, phase: Field, gate_km: float) -> Marginals:
    """A window filter's result as a posterior of no width, with Φdp carried across gaps for attenuation."""
    phidp, kdp = (baselines.iterative_filter if method == "iterative" else baselines.moving_average)(phase, gate_km)
    latest = np.maximum.accumulate(np.where(np.isfinite(phidp), np.arange(phidp.shape[1]), 0), axis=1)
    phidp = np.nan_to_num(np.take_along_axis(phidp, latest, axis=1))
    return Marginals(*(Marginal(x.T, np.zeros_like(x.T), x.T, x.T) for x in (phidp, kdp, kdp)))  # type: ignore[arg-type]


def _rain_rate(kdp_draws: NDArray, band: Band, level: float) -> dict[str, NDArray]:
    coefficient, exponent = band.rain_rate
    rate = coefficient * np.maximum(kdp_draws, 0) ** np.float32(exponent)
    mean, (lower, upper) = rate.mean(axis=0), np.quantile(rate, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return {"RATE_EST": mean.T, "RATE_LOWER": np.minimum(lower, mean).T, "RATE_UPPER": np.maximum(upper, mean).T}


def retrieve(
    sweep: Sweep,
    clean: CleanPhase,
    params: RadarParams | None,
    settings: Settings,
    names: Collection[str],
    progress: Callable[[float], None] | None = None,
) -> dict[str, NDArray]:
    """The named fields. ``params`` is ``None`` for the window methods."""
    band, (_, gates) = band_of(sweep.band), clean.echo.shape
    attenuation = settings.attenuation if "PIA" in names else None
    out = {name: np.empty(clean.echo.shape, np.float32) for name in names if not name.endswith(("_FLAG", "_CORR"))}
    for name, values in out.items():
        values[~clean.echo.any(axis=1)] = 0 if name in _PATH_FIELDS else np.nan
    observations = params and observe(sweep, clean, covariates_of(params.model), settings.freezing_level_km)
    scalars: dict[str, Any] = {"level": settings.level, "gate_km": sweep.gate_km, "widest_margin": clean.period / 2}
    scalars |= {"offset_sd": offset_uncertainty(clean), "kdp": 1, "phidp": 1, **(params.widening if params else {})}
    scalars = {name: np.float32(value) for name, value in scalars.items()}
    by_ray = dict(zip(("rain_from", "rain_to"), _rain_limits(sweep, clean, settings.freezing_level_km), strict=True))
    width = settings.width

    def work(chunk: Chunk) -> None:
        index, kept = chunk.index, min(chunk.gates, gates)
        inputs = {name: np.pad(values[index], (0, width - index.size)) for name, values in by_ray.items()}
        inputs["echo"] = chunk.cut(clean.echo, width, False)
        if attenuation == "zphi":
            inputs["dbz"] = chunk.cut(sweep.reflectivity, width, np.nan)
        fields: dict[str, Any] = {}
        if params and observations:
            rays = observations.rays(chunk, width)
            posterior = marginals(params, settings, rays, int(index[0]))
            if settings.rain_rate:
                draws = joint_draws(params, settings, rays, int(index[0]), _RAIN_DRAWS)
                rates = _rain_rate(draws.kdp[:, :kept], band, settings.level)
                fields = {name: np.where(inputs["echo"][:, :kept], x, np.nan) for name, x in rates.items()}
        else:
            posterior = _window_filter(settings.method, chunk.cut(clean.phase, width, np.nan), sweep.gate_km)
        fields |= jax.device_get(_finish(posterior, inputs, scalars, attenuation, band))
        for name, values in out.items():
            values[index, :kept] = fields[name][: index.size, :kept]
            values[index, kept:] = fields[name][: index.size, kept - 1 : kept] if name in _PATH_FIELDS else np.nan

    for_each(work, list(chunks(clean.echo, width)), progress)
    return out | _flag_failures(out, clean) | _corrected(sweep, out, band, names)


def _flag_failures(out: dict[str, NDArray], clean: CleanPhase) -> dict[str, NDArray]:
    """Flag and blank the gates in echo where a method gave no number, as a window does at the edge of echo."""
    failed = clean.echo & ~np.isfinite(out["KDP_EST"] + out.get("KDP_SD", 0) + out.get("PHIDP_SD", 0))
    if failed.any():
        for name, values in out.items():
            if name not in _PATH_FIELDS:
                values[failed] = np.nan
    return {"KDP_FLAG": clean.flags | failed.view(np.uint8) * np.uint8(Flag.NO_ESTIMATE)}


def _corrected(sweep: Sweep, out: dict[str, NDArray], band: Band, names: Collection[str]) -> dict[str, NDArray]:
    moments = {"DBZH_CORR": (sweep.reflectivity, 1.0), "ZDR_CORR": (sweep.zdr, band.beta / band.alpha)}
    return {
        name: (np.float32(np.nan) if measured is None else measured) + np.float32(share) * out["PIA"]
        for name, (measured, share) in moments.items()
        if name in names
    }
