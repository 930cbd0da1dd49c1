"""From one sweep's clean phase to the output fields, as (rays, gates) arrays."""

from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.bands import Band, band_of
from bayeskdp.core.chunks import Chunk, chunks, echo_ends, for_each, padded_gates
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.covariates.observations import beam_height_km, observe
from bayeskdp.models.params import RadarParams
from bayeskdp.quality.control import CleanPhase, Flag
from bayeskdp.solve.engines import Settings, choose_engine, covariates_of, joint_draws
from bayeskdp.solve.kernel import PATH_FIELDS, compiled
from statespace import Marginal, Marginals
from statespace.model import as_float32
from statespace.threads import pool

_FREEZING_LEVELS_KM = (1.5, 5.5)  # above sea level, where none is given: a cool day's, and one that none passes
_LIGHT_RAIN_DELTA = 0.15  # degrees of δ that cannot be told from the system offset: the prior spread of c
_RAIN_DRAWS = 192  # band edges to about a tenth of a standard deviation
_COMMON_GATES = 512  # with 1,024, covers the echo of most sweeps


def offset_uncertainty(clean: CleanPhase) -> float:
    """Degrees. All rays share this error, so no amount of smoothing removes it."""
    return float(np.hypot(clean.offset_error, _LIGHT_RAIN_DELTA))


def _rain_limits(sweep: Sweep, size: int, ends: NDArray, freezing_level_km: float | None) -> dict[str, NDArray]:
    """For each ray, the gates from and to which it may cross rain: below the freezing level, up to its last echo.

    From ``aloft_from`` on it may be in ice instead, for want of a freezing level.
    """
    lowest, highest = _FREEZING_LEVELS_KM if freezing_level_km is None else (freezing_level_km,) * 2
    height = beam_height_km(sweep, sweep.range_km[::size])
    below = height < highest
    limits = {"rain_from": size * below.argmax(axis=1), "rain_to": np.minimum(size * echo_ends(below), ends)}
    limits["aloft_from"] = size * echo_ends(height < lowest)
    return {name: values.astype(np.int32) for name, values in limits.items()}


def _window_filter(method: str, phase: Field, gate_km: float) -> Marginals:
    """A window filter's result as a posterior of no width, with Φdp carried across gaps for attenuation."""
    from bayeskdp.solve import baselines  # scipy.signal takes half a second to import

    phidp, kdp = (baselines.iterative_filter if method == "iterative" else baselines.moving_average)(phase, gate_km)
    latest = np.maximum.accumulate(np.where(np.isfinite(phidp), np.arange(phidp.shape[1]), 0), axis=1)
    phidp = np.nan_to_num(np.take_along_axis(phidp, latest, axis=1))
    return Marginals(*(Marginal(x.T, np.zeros_like(x.T), x.T, x.T) for x in (phidp, kdp, kdp)))  # type: ignore[arg-type]


def _rain_rate(kdp_draws: NDArray, band: Band, level: float) -> dict[str, NDArray]:
    coefficient, exponent = band.rain_rate
    rate = coefficient * np.maximum(kdp_draws, 0) ** np.float32(exponent)
    mean, (lower, upper) = rate.mean(axis=0), np.quantile(rate, [0.5 - level / 2, 0.5 + level / 2], axis=0)
    return {"RATE_EST": mean.T, "RATE_LOWER": np.minimum(lower, mean).T, "RATE_UPPER": np.maximum(upper, mean).T}


def _blank_fields(names: list[str], shape: tuple[int, ...]) -> dict[str, NDArray]:
    """The fields of a sweep without echo."""
    # One allocation is large enough for huge pages, which spares thousands of page faults.
    fields = np.empty((len(names), *shape), np.float32)
    fields[:] = np.array([0 if name in PATH_FIELDS else np.nan for name in names], np.float32)[:, None, None]
    return dict(zip(names, fields, strict=True))


def retrieve(
    sweep: Sweep,
    clean: CleanPhase,
    params: RadarParams | None,
    settings: Settings,
    names: Collection[str],
    progress: Callable[[float], None] | None = None,
) -> dict[str, NDArray]:
    """The named fields. ``params`` is ``None`` for the window methods."""
    band, ends, width = band_of(sweep.band), echo_ends(clean.echo), settings.width
    attenuation = settings.attenuation if "PIA" in names else None
    computed = [name for name in names if not name.endswith(("_FLAG", "_CORR"))]
    # Another core sees to these while this one works out the covariates.
    blank = pool().submit(_blank_fields, computed, clean.echo.shape)
    rain = pool().submit(_rain_limits, sweep, clean.blocks.size, ends, settings.freezing_level_km)
    observations = params and observe(sweep, clean, covariates_of(params.model), settings.freezing_level_km)
    kernel = compiled(params and choose_engine(params, settings), attenuation)
    scalars = {"level": settings.level, "gate_km": sweep.gate_km, "offset_sd": offset_uncertainty(clean)}
    shared = as_float32(scalars | dict(params.widening if params else {"kdp": 1, "phidp": 1}))
    # Lazy input promises its fields before a reflectivity that is only a placeholder can be seen through.
    measured_dbz = sweep.phase if sweep.reflectivity is None else sweep.reflectivity

    out, limits = blank.result(), rain.result()

    def work(chunk: Chunk) -> None:
        index, kept = chunk.rays, ends[chunk.rays].max()
        inputs = {name: np.resize(values[index], width) for name, values in limits.items()}
        # The first ray numbers the batch, so that its random stream is the same whichever thread runs it.
        inputs |= {"gates": np.array(kept, np.int32), "seed": np.array([settings.seed, index[0]], np.int32)}
        inputs["echo"] = chunk.cut(clean.echo, width, False)
        if attenuation:
            inputs["dbz"] = chunk.cut(measured_dbz, width, np.nan)
        if params and observations:
            source: Any = as_float32(params.values), observations.pieces(chunk, width)
        else:
            source = _window_filter(settings.method, chunk.cut(clean.phase, width, np.nan), sweep.gate_km)
        fields = {
            name: np.asarray(x) for name, x in kernel(source, inputs, shared, jax.tree.map(np.float32, band)).items()
        }
        if params and observations and settings.rain_rate:
            rays = observations.rays(Chunk(index, padded_gates(kept)), width)
            draws = np.asarray(joint_draws(params, settings, rays, int(index[0]), _RAIN_DRAWS).kdp)
            rates = _rain_rate(draws[:, :kept], band, settings.level)
            fields |= {name: np.where(inputs["echo"][:, :kept], x, np.nan) for name, x in rates.items()}
        for name, values in out.items():
            values[index, :kept] = fields[name][: index.size, :kept]
            if name in PATH_FIELDS:
                values[index, kept:] = fields[name][: index.size, kept - 1 : kept]

    # Particles pay most for padding, so the other methods make do with fewer lengths to compile.
    todo = chunks(ends, width) if settings.method == "particle" else chunks(ends, width, _COMMON_GATES)
    for_each(work, list(todo), progress)
    return out | _flag_failures(out, clean) | _corrected(sweep, out, band, names)


def _flag_failures(out: dict[str, NDArray], clean: CleanPhase) -> dict[str, NDArray]:
    """Flag and blank the gates in echo where a method gave no number, as a window does at the edge of echo."""
    failed = clean.echo & ~np.isfinite(out["KDP_EST"] + out.get("KDP_SD", 0) + out.get("PHIDP_SD", 0))
    if failed.any():
        for name, values in out.items():
            if name not in PATH_FIELDS:
                values[failed] = np.nan
    return {"KDP_FLAG": clean.flags | failed.view(np.uint8) * np.uint8(Flag.NO_ESTIMATE)}


def _corrected(sweep: Sweep, out: dict[str, NDArray], band: Band, names: Collection[str]) -> dict[str, NDArray]:
    moments = {"DBZH_CORR": (sweep.reflectivity, 1.0), "ZDR_CORR": (sweep.zdr, band.beta / band.alpha)}
    return {
        name: (np.float32(np.nan) if measured is None else measured) + np.float32(share) * out["PIA"]
        for name, (measured, share) in moments.items()
        if name in names
    }
