"""From a scan as the user gave it to the sweeps that a calibration can use."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from bayeskdp.calibration.vertical import vertical_rays
from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.extract import NoPhaseError, extract_sweep
from bayeskdp.io.layout import select_sweeps, sweep_names
from bayeskdp.io.scan import naming, open_scan
from bayeskdp.preparation import Needs, prepare
from bayeskdp.quality.correction import Correction
from bayeskdp.quality.heights import elevations
from bayeskdp.rain.fit import SweepFit

_LEVEL_DEGREES = 0.5  # a sweep whose rays keep this close to one elevation is a PPI


class Reading(NamedTuple):
    """What the user has said of the scans."""

    sweep: int | None = None
    band: str | None = None
    freezing_level_km: float | None = None
    overrides: Overrides = Overrides()


def fit_sweeps(data: xr.DataTree | xr.Dataset, reading: Reading, biases: NDArray) -> list[SweepFit]:
    """The model of each sweep with Z and Zdr, with these two biases taken out. The phase takes no value from them."""
    scan = open_scan(data, sweep=reading.sweep, band=reading.band, overrides=reading.overrides)
    needs = Needs(freezing_level_km=reading.freezing_level_km, correction=Correction(*biases))
    return [x.sweep_fit for x in prepare(scan, needs).values() if _missing(x.sweep) is None]


def read_sweeps(data: xr.DataTree | xr.Dataset, reading: Reading) -> list[Sweep]:
    """Those with a phase, Z and Zdr."""
    with naming(str(data.attrs.get("source_files", ""))):
        return _sweeps_with_moments(data, reading)


def is_vertical(sweep: Sweep) -> bool:
    return bool(vertical_rays(sweep).all())


def _missing(sweep: Sweep) -> str | None:
    return "reflectivity" if sweep.reflectivity is None else "Zdr" if sweep.zdr is None else None


def _sweeps_with_moments(data: xr.DataTree | xr.Dataset, reading: Reading) -> list[Sweep]:
    if isinstance(data, xr.Dataset):
        root, datasets = None, [data]
    elif names := sweep_names(data):
        root, datasets = data.to_dataset(), [data[name].to_dataset() for name in select_sweeps(names, reading.sweep)]
    else:
        root, datasets = data.root.to_dataset(), [data.to_dataset()]
    sweeps, refusals = [], []
    for dataset in datasets:
        try:
            sweep = extract_sweep(dataset, overrides=reading.overrides, band=reading.band, root=root)
        except NoPhaseError as error:
            refusals.append(str(error))
            continue
        if missing := _missing(sweep):
            refusals.insert(0, f"no {missing}, which a calibration needs; name its field with --field")
        else:
            sweeps.append(sweep)
    if not sweeps:
        raise InputError(refusals[0])
    return sweeps


def fixed_elevation(sweep: Sweep) -> float | None:
    """Of a PPI, to a tenth of a degree; None for any other sweep."""
    if sweep.azimuth is None:
        return None
    low, middle, high = np.quantile(elevations(sweep), [0.1, 0.5, 0.9])
    return round(float(middle), 1) if high - low < _LEVEL_DEGREES else None
