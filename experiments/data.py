"""Where the experiments find radar files: the folder in ``BAYESKDP_DATA``, with ``real`` and ``truth`` inside."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from bayeskdp.io.scan import open_scan
from bayeskdp.models.choice import find_model
from bayeskdp.models.observing import needs_of
from bayeskdp.preparation import Prepared, prepare

DATA = Path(os.environ.get("BAYESKDP_DATA", Path(__file__).parents[2] / "shared" / "data"))
RADARS = {
    "BoXPol": "2014-08-10--182000.ppi.mvol",
    "JMA": "Z__C_RJTD_*",
    "Monte Lema": "MLL2217907250U.003.nc",
    "Albert Head": "caxah_*.h5",
    "NEXRAD": "KLBB20160601_150025_V06",
}
TRUTH_SCENES = ("x_storm", "x_stratiform", "c_storm", "c_blocked", "s_storm")


def files_of(radar: str) -> list[Path]:
    if paths := sorted((DATA / "real").glob(RADARS[radar])):
        return paths
    raise SystemExit(f"no {RADARS[radar]} in {DATA / 'real'}: set BAYESKDP_DATA")


def first_sweep(scan: xr.DataTree, model: str = "paper", **options: Any) -> Prepared:
    """The first sweep with a phase, cleaned as for ``model``. The options are those of `open_scan`."""
    return next(iter(prepare(open_scan(scan, **options), needs_of(find_model(model), None)).values()))
