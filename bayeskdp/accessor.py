"""``import bayeskdp.accessor`` gives every Dataset and DataTree the methods of ``.bayeskdp``, like ``.xradar``.

It is an import of its own because ``import bayeskdp`` loads no other library and changes nothing in them.
"""

from typing import Any

import xarray as xr

import bayeskdp

__all__: list[str] = []


@xr.register_dataset_accessor("bayeskdp")
@xr.register_datatree_accessor("bayeskdp")
class RadarAccessor:
    """Each method calls the function of `bayeskdp` with this scan first, and takes its other arguments."""

    def __init__(self, data: xr.DataTree | xr.Dataset) -> None:
        self._data = data

    def estimate(self, *args: Any, **options: Any) -> Any:
        """See `bayeskdp.estimate`."""
        return bayeskdp.estimate(self._data, *args, **options)

    def fit(self, **options: Any) -> "bayeskdp.Fit":
        """See `bayeskdp.fit`."""
        return bayeskdp.fit(self._data, **options)

    def draw_posterior(self, *args: Any, **options: Any) -> Any:
        """See `bayeskdp.draw_posterior`."""
        return bayeskdp.draw_posterior(self._data, *args, **options)

    def plot(self, **options: Any) -> Any:
        """See `bayeskdp.plot_result`."""
        return bayeskdp.plot_result(self._data, **options)

    def write(self, *args: Any, **options: Any) -> None:
        """See `bayeskdp.write_radar`."""
        bayeskdp.write_radar(self._data, *args, **options)

    def to_pyart(self, radar: Any = None) -> Any:
        """See `bayeskdp.to_pyart`."""
        return bayeskdp.to_pyart(self._data, radar)
