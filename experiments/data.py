"""Where the experiments find radar files: the folder in ``BAYESKDP_DATA``, with ``real`` and ``truth`` inside."""

import os
from pathlib import Path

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
