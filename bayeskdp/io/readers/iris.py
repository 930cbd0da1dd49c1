"""IRIS raw files, through xradar's store, since its `open_iris_datatree` gets two things wrong in version 0.12."""

from contextlib import ExitStack
from pathlib import Path

import xarray as xr
from xarray.backends import DummyFileManager, StoreBackendEntrypoint
from xradar.io.backends.iris import IrisRawFile, IrisStore

from bayeskdp.io.layout import scan_angle, select_sweeps, sweep_index


def open_iris_sweeps(path: Path, sweep: int | None, stack: ExitStack) -> tuple[xr.Dataset, dict[str, xr.Dataset]]:
    """The root, and the wanted sweeps, which can be loaded while the stack is open."""
    file = stack.enter_context(IrisRawFile(str(path), loaddata=False))
    # The header counts latitude from 0 to 360. For the southern half, xradar takes the longitude by mistake.
    latitude = file.ingest_header["ingest_configuration"]["latitude_radar"]
    latitude -= 360 * (latitude > 180)
    sweeps = {}
    for name in select_sweeps([f"sweep_{number - 1}" for number in file.data], sweep):
        # xradar's first pass over a sweep finds where its rays lie, but returns them turned by one against all later
        # passes (github.com/openradar/xradar/pull/375). So what the first pass read is thrown away.
        file.get_moment(number := sweep_index(name) + 1, "azimuth")
        file.data[number]["sweep_data"].clear()
        rays = xr.open_dataset(IrisStore(DummyFileManager(file), group=name), engine=StoreBackendEntrypoint)
        rays = rays.drop_vars("DB_XHDR", errors="ignore").set_coords(["azimuth", "elevation", "time"])
        rays = rays.assign_coords(latitude=rays.variables["latitude"].copy(data=latitude))
        attrs = {key: value for key, value in rays.attrs.items() if not key.endswith("_limit")}
        sweeps[name] = rays.sortby(scan_angle(rays)).drop_attrs(deep=False)
    return xr.Dataset(attrs=attrs), sweeps
