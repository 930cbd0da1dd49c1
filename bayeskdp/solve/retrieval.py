"""From one sweep's clean phase to the output fields, as (rays, gates) arrays."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.chunks import Chunk, chunks, echo_ends, for_each, new_lengths_first
from bayeskdp.core.settings import Settings
from bayeskdp.core.sweep import Field
from bayeskdp.models.choice import Fitted
from bayeskdp.models.observing import explaining, observe
from bayeskdp.preparation import Prepared
from bayeskdp.products.batch import SweepConstants
from bayeskdp.products.derived import Derived
from bayeskdp.products.fields import BY_NAME, FLAG
from bayeskdp.products.misfit import MisfitCount, count_of, widen_misfits
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.flags import FLAG_TYPE, Flag
from bayeskdp.solve.engines import choose_engine, rays_in_a_batch
from bayeskdp.solve.kernel import SURPRISE, Problem, kernel
from statespace import Marginal, Marginals
from statespace.model import as_float32
from statespace.threads import pool

_LIGHT_RAIN_DELTA = 0.15  # degrees of δ that cannot be told from the system offset: the prior spread of c
_COMMON_GATES = 512  # with 1,024, covers the echo of most sweeps
_COLLAPSED = 3.0  # effective particles; with fewer, the spread of the cloud says nothing
_TELLING_COLLAPSE = 0.01  # share of the gates; single outliers collapse fewer, and the filter recovers from those


class Retrieved(NamedTuple):
    """One sweep's fields as (rays, gates), and what the user should be told of them."""

    fields: dict[str, NDArray]
    notes: list[str]
    misfit: MisfitCount | None


class Solved(NamedTuple):
    """The posterior of one sweep, as (rays, gates)."""

    fields: dict[str, NDArray]
    surprise: Field | None  # where the engine makes a forecast


def offset_uncertainty(clean: CleanPhase) -> float:
    """Degrees. All rays share this error, so no amount of smoothing removes it."""
    return float(np.hypot(clean.offset_error, _LIGHT_RAIN_DELTA))


def _window_filter(method: str, phase: Field, gate_km: float) -> Marginals:
    """A window filter's result as a posterior of no width."""
    from bayeskdp.solve import baselines  # scipy.signal takes half a second to import

    phidp, kdp = (baselines.iterative_filter if method == "iterative" else baselines.moving_average)(phase, gate_km)
    return Marginals(*(Marginal(x.T, np.zeros_like(x.T), x.T, x.T) for x in (phidp, kdp, kdp)))  # type: ignore[arg-type]


def _blank_fields(names: tuple[str, ...], shape: tuple[int, ...]) -> dict[str, NDArray]:
    """The fields of a sweep without echo."""
    # One allocation is large enough for huge pages, which spares thousands of page faults.
    return dict(zip(names, np.full((len(names), *shape), np.nan, np.float32), strict=True))


def retrieve(
    prepared: Prepared,
    fitted: Fitted | None,
    settings: Settings,
    names: tuple[str, ...],
    progress: Callable[[float], None] | None = None,
) -> Retrieved:
    """The named fields. ``fitted`` is ``None`` for the window methods."""
    out, surprise = solve_sweep(prepared, fitted, settings, names, progress)
    misfit = None if surprise is None else widen_misfits(out, surprise, prepared.clean)
    derived = Derived(prepared, out, settings)
    rest = {name: finish(derived) for name in names if (finish := BY_NAME[name].from_sweep)}
    if misfit:
        rest[FLAG] |= misfit.flagged * FLAG_TYPE(Flag.MISFIT)
    return Retrieved(out | rest, _collapse_notes(out, prepared.clean) + derived.notes, misfit and count_of(misfit))


def solve_sweep(
    prepared: Prepared,
    fitted: Fitted | None,
    settings: Settings,
    names: tuple[str, ...],
    progress: Callable[[float], None] | None = None,
) -> Solved:
    """Those of the named fields that the kernel gives."""
    sweep, clean = prepared.sweep, prepared.clean
    ends, width = echo_ends(clean.echo), rays_in_a_batch(settings)
    engine = fitted and choose_engine(fitted.model, settings)
    in_kernel = tuple(name for name in names if BY_NAME[name].in_batch) + (SURPRISE,) * bool(engine and engine.checked)
    # Another core sees to this while this one works out the covariates.
    blank = pool().submit(_blank_fields, in_kernel, clean.echo.shape)
    observations = fitted and observe(prepared, fitted.model)
    widening = fitted.params.widening if fitted else {"kdp": 1, "phidp": 1}
    constants = jax.tree.map(
        np.float32,
        SweepConstants(settings.level, sweep.gate_km, offset_uncertainty(clean), widening["kdp"], widening["phidp"]),
    )
    out = blank.result()

    def work(chunk: Chunk) -> None:
        index, kept = chunk.rays, ends[chunk.rays].max()
        echo = chunk.cut(clean.echo, width, False)
        if fitted and observations:
            # The first ray numbers the batch, so that its random stream is the same whichever thread runs it.
            seed = np.array([settings.seed, index[0]], np.int32)
            problem = Problem(as_float32(fitted.values), observations.pieces(chunk, width), np.int32(kept), seed)
            with explaining(fitted.model):
                fields = jax.device_get(kernel(engine, in_kernel, problem, echo, constants))
        else:
            filtered = _window_filter(settings.method, chunk.cut(clean.phase, width, np.nan), sweep.gate_km)
            fields = jax.device_get(kernel(None, in_kernel, filtered, echo, constants))
        for name, values in out.items():
            values[index, :kept] = fields[name][: index.size, :kept]

    # Particles pay most for padding, so the other methods make do with fewer lengths to compile.
    todo = chunks(ends, width) if settings.method == "particle" else chunks(ends, width, _COMMON_GATES)
    for_each(work, new_lengths_first(todo), progress)
    _blank_failures(out, clean)
    surprise = out.pop(SURPRISE, None)
    return Solved(out, surprise)


def _blank_failures(out: dict[str, NDArray], clean: CleanPhase) -> None:
    """Blank the gates in echo where a method gave no number, as a window does at the edge of echo."""
    failed = clean.echo & ~np.isfinite(out["KDP_EST"] + out.get("KDP_SD", 0) + out.get("PHIDP_SD", 0))
    if failed.any():
        for values in out.values():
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
