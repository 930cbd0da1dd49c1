"""From one sweep's clean phase to the output fields, as (rays, gates) arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.bands import Band, band_of
from bayeskdp.core.chunks import Chunk, chunks, echo_ends, for_each, padded_gates
from bayeskdp.core.settings import Settings
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.models.choice import Fitted
from bayeskdp.models.observing import explaining, observe
from bayeskdp.preparation import Prepared
from bayeskdp.products.batch import BatchInputs, SweepConstants
from bayeskdp.products.fields import BY_NAME
from bayeskdp.quality.control import CleanPhase
from bayeskdp.solve.engines import choose_engine, joint_draws, rays_in_a_batch
from bayeskdp.solve.kernel import Problem, compiled
from statespace import Marginal, Marginals
from statespace.model import as_float32
from statespace.threads import pool

_FREEZING_LEVELS_KM = (1.5, 5.5)  # above sea level, where none is given: a cool day's, and one that none passes
_LIGHT_RAIN_DELTA = 0.15  # degrees of δ that cannot be told from the system offset: the prior spread of c
_RAIN_DRAWS = 192  # band edges to about a tenth of a standard deviation
_COMMON_GATES = 512  # with 1,024, covers the echo of most sweeps
_COLLAPSED = 3.0  # effective particles; with fewer, the spread of the cloud says nothing
_TELLING_COLLAPSE = 0.01  # share of the gates; single outliers collapse fewer, and the filter recovers from those


class Retrieved(NamedTuple):
    """One sweep's fields as (rays, gates), and what the user should be told of them."""

    fields: dict[str, NDArray]
    notes: list[str]


def offset_uncertainty(clean: CleanPhase) -> float:
    """Degrees. All rays share this error, so no amount of smoothing removes it."""
    return float(np.hypot(clean.offset_error, _LIGHT_RAIN_DELTA))


def _rain_limits(sweep: Sweep, size: int, ends: NDArray, freezing_level_km: float | None) -> dict[str, NDArray]:
    """For each ray, the gates from and to which it may cross rain: below the freezing level, up to its last echo.

    From ``aloft_from`` on it may be in ice instead, for want of a freezing level.
    """
    lowest, highest = _FREEZING_LEVELS_KM if freezing_level_km is None else (freezing_level_km,) * 2
    height = sweep.beam_height_km(sweep.range_km[::size])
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
    fields[:] = np.array([0 if BY_NAME[name].accumulates else np.nan for name in names], np.float32)[:, None, None]
    return dict(zip(names, fields, strict=True))


def retrieve(
    prepared: Prepared,
    fitted: Fitted | None,
    settings: Settings,
    names: tuple[str, ...],
    progress: Callable[[float], None] | None = None,
) -> Retrieved:
    """The named fields. ``fitted`` is ``None`` for the window methods."""
    sweep, clean = prepared.sweep, prepared.clean
    band, ends, width = band_of(sweep.band), echo_ends(clean.echo), rays_in_a_batch(settings)
    attenuation = settings.attenuation if "PIA" in names else None
    # Another core sees to these while this one works out the covariates.
    blank = pool().submit(_blank_fields, [x for x in names if not BY_NAME[x].from_sweep], clean.echo.shape)
    rain = pool().submit(_rain_limits, sweep, clean.blocks.size, ends, settings.freezing_level_km)
    observations = fitted and observe(prepared, fitted.model)
    in_kernel = tuple(name for name in names if BY_NAME[name].in_batch)
    kernel = compiled(fitted and choose_engine(fitted.model, settings), attenuation, in_kernel)
    widening = fitted.params.widening if fitted else {"kdp": 1, "phidp": 1}
    constants = jax.tree.map(
        np.float32,
        SweepConstants(
            settings.level, sweep.gate_km, offset_uncertainty(clean), widening["kdp"], widening["phidp"], band
        ),
    )
    # Lazy input promises its fields before a reflectivity that is only a placeholder can be seen through.
    measured_dbz = sweep.phase if sweep.reflectivity is None else sweep.reflectivity
    out, limits = blank.result(), rain.result()

    def work(chunk: Chunk) -> None:
        index, kept = chunk.rays, ends[chunk.rays].max()
        inputs = BatchInputs(
            echo=chunk.cut(clean.echo, width, False),
            dbz=chunk.cut(measured_dbz, width, np.nan) if attenuation else None,
            **{name: np.resize(values[index], width) for name, values in limits.items()},
        )
        if fitted and observations:
            # The first ray numbers the batch, so that its random stream is the same whichever thread runs it.
            seed = np.array([settings.seed, index[0]], np.int32)
            problem = Problem(as_float32(fitted.values), observations.pieces(chunk, width), np.int32(kept), seed)
            with explaining(fitted.model):
                fields = jax.device_get(kernel(problem, inputs, constants))
            if settings.rain_rate:
                rays = observations.rays(Chunk(index, padded_gates(kept)), width)
                draws = np.asarray(joint_draws(fitted, settings, rays, int(index[0]), _RAIN_DRAWS).kdp)
                rates = _rain_rate(draws[:, :kept], band, settings.level)
                fields |= {name: np.where(np.asarray(inputs.echo)[:, :kept], x, np.nan) for name, x in rates.items()}
        else:
            filtered = _window_filter(settings.method, chunk.cut(clean.phase, width, np.nan), sweep.gate_km)
            fields = jax.device_get(kernel(filtered, inputs, constants))
        for name, values in out.items():
            values[index, :kept] = fields[name][: index.size, :kept]
            if BY_NAME[name].accumulates:
                values[index, kept:] = fields[name][: index.size, kept - 1 : kept]

    # Particles pay most for padding, so the other methods make do with fewer lengths to compile.
    todo = chunks(ends, width) if settings.method == "particle" else chunks(ends, width, _COMMON_GATES)
    for_each(work, list(todo), progress)
    _blank_failures(out, clean)
    for name in names:
        if finish := BY_NAME[name].from_sweep:
            out[name] = finish(prepared, out)
    return Retrieved(out, _collapse_notes(out, clean))


def _blank_failures(out: dict[str, NDArray], clean: CleanPhase) -> None:
    """Blank the gates in echo where a method gave no number, as a window does at the edge of echo."""
    failed = clean.echo & ~np.isfinite(out["KDP_EST"] + out.get("KDP_SD", 0) + out.get("PHIDP_SD", 0))
    if failed.any():
        for name, values in out.items():
            if not BY_NAME[name].accumulates:
                values[failed] = np.nan


def _collapse_notes(out: dict[str, NDArray], clean: CleanPhase) -> list[str]:
    if "PARTICLE_ESS" not in out or not clean.used.any():
        return []
    share = np.mean(~(out["PARTICLE_ESS"][clean.used] >= _COLLAPSED))
    if share <= _TELLING_COLLAPSE:
        return []
    return [
        f"the particle filter collapsed to fewer than {_COLLAPSED:g} effective particles at {share:.0%} of a sweep's "
        "gates (see PARTICLE_ESS), so its bands are too narrow there: raise --particles (particles=), or fit the model"
    ]
