"""From one sweep's clean phase to the output fields, as (rays, gates) arrays."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jax import Array
from numpy.typing import NDArray

from bayeskdp.core.chunks import LANES, Chunk, chunks, echo_ends, for_each, packed_chunks
from bayeskdp.core.settings import Settings
from bayeskdp.models.choice import Fitted
from bayeskdp.models.observing import explaining, observe
from bayeskdp.models.radar_model import BuiltInModel, RadarModel, defaults_of, priors_of
from bayeskdp.preparation import Prepared
from bayeskdp.products.derived import Derived
from bayeskdp.products.fields import BY_NAME, MISFIT
from bayeskdp.products.misfit import Misfit, MisfitCount, measure_misfit
from bayeskdp.quality.control import CleanPhase
from bayeskdp.solve.engines import PARTICLE_RAYS, choose_engine
from bayeskdp.solve.kernel import SURPRISE, field_names, kernel
from statespace.model import as_float32
from statespace.threads import pool

_LIGHT_RAIN_DELTA = 0.15  # degrees of δ that cannot be told from the system offset: the prior spread of c
_COLLAPSED = 3.0  # effective particles; with fewer, the spread of the cloud says nothing
_TELLING_COLLAPSE = 0.01  # share of the gates; single outliers collapse fewer, and the filter recovers from those


class Retrieved(NamedTuple):
    """One sweep's fields as (rays, gates), and what the user should be told of them."""

    fields: dict[str, NDArray]
    notes: list[str]
    misfit: MisfitCount | None


class Solved(NamedTuple):
    """The posterior of one sweep as (rays, gates), widened by its misfit where the engine makes a forecast."""

    fields: dict[str, NDArray]
    misfit: Misfit | None


def offset_uncertainty(clean: CleanPhase) -> float:
    """The error of the system offset in degrees, which no amount of smoothing removes from Φdp.

    Φdp cannot be negative where a ray enters echo, so the rays that start below zero show half of that error's spread.
    """
    first = clean.track.entries()
    excess = 2 * np.minimum(clean.track.level[first], 0) ** 2 - clean.blocks.variance[first]
    return float(np.sqrt(max(excess.sum() / max(excess.size, 1), clean.offset_error**2) + _LIGHT_RAIN_DELTA**2))


def retrieve(
    prepared: Prepared,
    fitted: Fitted | None,
    settings: Settings,
    names: tuple[str, ...],
    progress: Callable[[float], None] | None = None,
) -> Retrieved:
    """The named fields. ``fitted`` is ``None`` for the window methods."""
    solved = solve_sweep(prepared, fitted, settings, progress) if fitted else _window_filter(prepared, settings.method)
    derived = Derived(prepared, solved.fields, settings)
    fields = {name: derive(derived) if (derive := BY_NAME[name].derive) else solved.fields[name] for name in names}
    notes = _collapse_notes(solved.fields, prepared.clean) + derived.notes
    return Retrieved(fields, notes, solved.misfit and solved.misfit.tally)


def _batches(
    prepared: Prepared, model: RadarModel, values: Mapping[str, float], settings: Settings
) -> tuple[list[Chunk], Callable[[Chunk], Array]]:
    """The sweep's batches of rays, and the function that runs the kernel on one."""
    clean, engine, observations = prepared.clean, choose_engine(model, settings), observe(prepared, model)
    level, offset_sd, ends = np.float32(settings.level), np.float32(offset_uncertainty(clean)), echo_ends(clean.echo)
    width, numbers = PARTICLE_RAYS if engine.particles else LANES, as_float32(values)

    def run(chunk: Chunk) -> Array:
        # The first ray numbers the batch, so that its random stream is the same whichever thread runs it.
        seed = np.array([settings.seed, chunk.rays[0]], np.int32)
        pieces, echo = observations.pieces(chunk, width), chunk.cut(clean.echo, width, False)
        with explaining(model):
            return kernel(engine, numbers, pieces, chunk.first_gates(width), echo, level, offset_sd, seed)

    return list(packed_chunks(ends, clean.blocks.size) if engine.packs else chunks(ends, width)), run


def compile_ahead(prepared: Prepared, model: RadarModel, settings: Settings) -> None:
    """Have another core compile a built-in model's kernel while this one fits. It saves a tenth of a first run.

    The program does not depend on the parameters' values, so one batch is run with any, and its result is dropped.
    """
    if isinstance(model, BuiltInModel) and settings.method == "kalman":
        names = priors_of(model, prepared.sweep.band) | defaults_of(model)
        batches, run = _batches(prepared, model, dict.fromkeys(names, 0.5), settings)
        if batches:
            pool().submit(run, batches[0])


def solve_sweep(
    prepared: Prepared, fitted: Fitted, settings: Settings, progress: Callable[[float], None] | None = None
) -> Solved:
    clean, engine = prepared.clean, choose_engine(fitted.model, settings)
    names = field_names(engine)
    # Another core clears the result's memory while this one works out the covariates.
    blank = pool().submit(np.full, (len(names), *clean.echo.shape), np.nan, np.float32)
    (batches, run), out = _batches(prepared, fitted.model, fitted.values, settings), blank.result()
    for_each(lambda chunk: chunk.paste(np.asarray(run(chunk)), out), batches, progress)
    fields = dict(zip(names, out, strict=True))
    misfit = measure_misfit(fields.pop(SURPRISE), clean) if engine.checked else None
    fields[MISFIT] = 0 * fields["KDP_EST"] + 1
    if misfit:
        fields[MISFIT].put(misfit.at, fields[MISFIT].take(misfit.at) * misfit.factor)
        for name in ("KDP", "PHIDP"):
            fields[f"{name}_SD"].put(misfit.at, fields[f"{name}_SD"].take(misfit.at) * misfit.factor)
            for edge in ("LOWER", "UPPER"):
                misfit.widen(fields[f"{name}_{edge}"], fields[f"{name}_EST"], keep_positive=name == "KDP")
    return Solved(fields, misfit)


def _window_filter(prepared: Prepared, method: str) -> Solved:
    from bayeskdp.solve import baselines  # scipy.signal takes half a second to import

    run = baselines.iterative_filter if method == "iterative" else baselines.moving_average
    phidp, kdp = run(prepared.clean.phase, prepared.sweep.gate_km)
    return Solved({"KDP_EST": kdp, "PHIDP_EST": phidp + 0 * kdp}, None)  # both are blank where the slope is


def _collapse_notes(out: dict[str, NDArray], clean: CleanPhase) -> list[str]:
    if "PARTICLE_ESS" not in out or not clean.used.any():
        return []
    share = np.mean(~(out["PARTICLE_ESS"][clean.used] >= _COLLAPSED))
    if share <= _TELLING_COLLAPSE:
        return []
    return [
        f"the particle filter collapsed to fewer than {_COLLAPSED:g} effective particles at {share:.0%} of a sweep's "
        "gates (see PARTICLE_ESS), so its intervals are too narrow there: raise --particles (particles=), or fit the "
        "model"
    ]
