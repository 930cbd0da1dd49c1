"""`estimate`: a scan in, the same scan with Kdp and its uncertainty out."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import NDArray

from bayeskdp.core.errors import RadarWarning
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import Progress, Settings
from bayeskdp.io.extract import field_names, sweep_dims
from bayeskdp.io.scan import Scan, open_scan
from bayeskdp.io.units import find_band
from bayeskdp.models.choice import Fitted, ModelLike, ParamsLike, choose
from bayeskdp.models.observing import model_for
from bayeskdp.models.params import RadarParams
from bayeskdp.models.radar_model import RadarModel, traits_of
from bayeskdp.planning import needs_for, noise_notes, notes_on, plan
from bayeskdp.preparation import Prepared, at_once, prepare, with_dask
from bayeskdp.products.fields import BY_NAME, wanted_fields
from bayeskdp.products.labelling import SweepResult, labelled
from bayeskdp.products.misfit import misfit_notes
from bayeskdp.quality.correction import CalibrationLike, correction_for, load_calibration
from bayeskdp.solve.retrieval import compile_ahead, retrieve
from bayeskdp.stacking import over_stacks


@over_stacks
def estimate(
    data: Any,
    params: ParamsLike | None = None,
    *,
    method: str = "kalman",
    model: ModelLike | None = None,
    sweep: int | None = None,
    band: str | None = None,
    level: float = 0.9,
    freezing_level_km: float | None = None,
    attenuation: str | None = "kdp",
    rain_rate: bool = False,
    smooth: bool | None = None,
    particles: int | None = None,
    seed: int = 0,
    overrides: Overrides | None = None,
    progress: Progress | None = None,
    calibration: CalibrationLike | None = None,
) -> Any:
    """Estimate Kdp and Φdp with their uncertainty, and correct for attenuation.

    Parameters
    ----------
    data : xarray.DataTree, xarray.Dataset, Py-ART Radar or path
        One scan, or one sweep of it. Sweeps without a phase are passed through. Scans stacked along time are
        estimated one by one, with one set of parameters.
    params : RadarParams or path, optional
        From `fit` or `load_params`. Without them, a quick fit to this scan is made first. With them, Dask-backed
        input stays lazy.
    method : {"kalman", "particle", "moving-average", "iterative"}
        The last two are the paper's window filters, which need no parameters and give no intervals.
    model : {"guided", "phase", "paper"} or RadarModel, optional
        By default that of ``params``, else "guided", whose Kdp takes its shape from Z and Zdr. A model of your own
        must be given even with its ``params``; ``"my_module:NAME"`` imports it.
    sweep : int, optional
        Estimate only this sweep. The others still help to find the system offset and the melting layer.
    band : {"S", "C", "X"}, optional
        By default from the file, else from ``params``.
    level : float
        The share of the posterior inside each interval.
    freezing_level_km : float, optional
        Above sea level; by default found from the scan. Below the melting layer Kdp cannot be negative, and above it
        nothing attenuates.
    attenuation : {"kdp", "linear", "zphi"} or None
        How attenuation follows from the phase, where there is a reflectivity.
    rain_rate : bool
        Also give the rain rate in mm/h with its interval, where the beam is mostly in rain.
    smooth : bool, optional
        False runs the forward filter alone. By default true, except with `printed_params`.
    particles : int, optional
        The number for each ray: by default 256, or 1000 for the forward filter and the paper's model.
    seed : int
        For all that is random: the same seed gives the same result.
    overrides : Overrides, optional
        Field names, units, period, sign or offset, where they should not be detected.
    progress : callable, optional
        Called with the name of a stage and the share of it that is done.
    calibration : xarray.DataTree or path, optional
        From `calibrate`. ``DBZH_CORR`` and ``ZDR_CORR`` are then also freed of the biases and the blockage.

    Returns
    -------
    xarray.DataTree or xarray.Dataset
        A Dataset for a Dataset, else a DataTree: the input's fields, and ``KDP_EST``, ``KDP_SD``, ``KDP_LOWER`` and
        ``KDP_UPPER`` in degrees/km with the other output fields, each in the shape of the phase.

    Raises
    ------
    InputError
        If the scan has no phase, or an argument cannot be used.

    Warns
    -----
    RadarWarning
        For each thing that had to be assumed. The attribute ``bayeskdp_notes`` keeps them.
    """
    settings = Settings(
        method=method,
        level=level,
        particles=particles,
        freezing_level_km=freezing_level_km,
        attenuation=attenuation,
        rain_rate=rain_rate,
        seed=seed,
    )
    scan = open_scan(data, sweep=sweep, band=band, overrides=overrides)
    chosen, given = choose(model, params)
    settings = dataclasses.replace(settings, smooth=traits_of(chosen).smooth if smooth is None else bool(smooth))
    run = _Run(chosen if settings.has_posterior else None, given, settings)
    scan.note(*scan.passed_through)

    lazy = scan.is_lazy and (given is not None or not settings.has_posterior)
    later = with_dask if lazy else at_once
    correction = None if calibration is None else correction_for(load_calibration(calibration), scan.data)
    scan.note(*(correction.notes if correction else ()))
    needs = dataclasses.replace(needs_for(run.model, given, freezing_level_km), correction=correction)
    sweeps = prepare(scan, needs, later)
    fits = later(functools.partial(run.plan, None if lazy else progress))(list(sweeps.values()))
    results = {}
    for done, (name, prepared) in enumerate(sweeps.items()):
        if lazy:
            results[name] = _promised(scan, name, run, prepared, fits[done])
        else:
            results[name] = run.solve(None, _share_of(progress, done, len(sweeps)), prepared, fits[done])
        scan.note(*results[name].notes)
    scan.note(*misfit_notes([result.misfit for result in results.values() if result.misfit]))
    return labelled(scan, results, settings)


@dataclasses.dataclass(frozen=True)
class _Run:
    """The stages that depend on the user's choices. ``model`` is ``None`` for a window filter."""

    model: RadarModel | None
    params: RadarParams | None
    settings: Settings

    def plan(self, progress: Progress | None, sweeps: list[Prepared]) -> list[Fitted] | list[None]:
        if self.model is None:
            return [None] * len(sweeps)
        if self.params is None:
            compile_ahead(sweeps[0], model_for(self.model, sweeps[0].sweep.reflectivity is not None), self.settings)
        return plan(self.model, self.params, progress, sweeps)

    def solve(
        self,
        names: tuple[str, ...] | None,
        progress: Callable[[float], None] | None,
        prepared: Prepared,
        fitted: Fitted | None,
    ) -> SweepResult:
        roles, params = prepared.sweep.roles, fitted and fitted.params
        fields, notes, misfit = retrieve(
            prepared, fitted, self.settings, names or wanted_fields(self.settings, roles), progress
        )
        notes = [*notes_on(self.model, params, prepared.sweep.band, roles), *prepared.notes, *notes]
        notes += noise_notes(prepared, self.params) if fitted and self.params else []
        return SweepResult(fields, prepared.dims, prepared.detected, params, notes, misfit)


def _share_of(progress: Progress | None, done: int, count: int) -> Callable[[float], None] | None:
    return progress and (lambda share: progress("Estimating", (done + share) / count))


def _promised(scan: Scan, name: str, run: _Run, prepared: object, fitted: object) -> SweepResult:
    """A sweep's result as Dask arrays, with the notes that its labels give. The rest warn when it is computed."""
    import dask.array

    dataset, reader = scan.sweeps[name], scan.reader
    moments, dims = field_names(dataset, reader.overrides), sweep_dims(dataset, reader.overrides)
    band = reader.band or find_band(dataset, reader.root)[0] or needs_for(run.model, run.params, None).fitted_band
    params = run.params if run.model else None
    names, notes = wanted_fields(run.settings, moments), notes_on(run.model, params, band, moments)
    solved = with_dask(functools.partial(run.solve, names, None))(prepared, fitted)
    arrays = with_dask(functools.partial(_fields_with_warnings, tuple(notes)))(solved)
    shape = (math.prod(dataset.sizes[dim] for dim in dims[:-1]), dataset.sizes[dims[-1]])
    fields = {key: dask.array.from_delayed(arrays[key], shape, BY_NAME[key].dtype) for key in names}
    return SweepResult(fields, dims, {f"{role}_field": field for role, field in moments.items()}, params, notes)


def _fields_with_warnings(told: tuple[str, ...], result: SweepResult) -> Mapping[str, NDArray]:
    for note in result.notes + misfit_notes([result.misfit] if result.misfit else []):
        if note not in told:
            warnings.warn(note, RadarWarning, stacklevel=2)
    return result.fields
