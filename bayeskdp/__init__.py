"""Specific differential phase (Kdp) with uncertainty, from dual-polarisation weather radar."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayeskdp._version import __version__

if TYPE_CHECKING:
    from bayeskdp.comparison import compare, write_comparison
    from bayeskdp.drawing import draw_posterior
    from bayeskdp.errors import InputError, RadarWarning
    from bayeskdp.estimation import estimate
    from bayeskdp.fitting import Fit, fit, select_rays
    from bayeskdp.io.adapters import sweep_from_arrays
    from bayeskdp.io.reading import open_radar
    from bayeskdp.io.writing import write_radar
    from bayeskdp.metrics import count_negative, fluctuation_index
    from bayeskdp.options import Overrides
    from bayeskdp.params import RadarParams, load_params, printed_params
    from bayeskdp.plotting import plot_result
    from bayeskdp.simulation.storm import simulate_storm

# Each name is imported on first use, so that `--help` loads nothing and `estimate` loads no sampler.
_HOMES = {
    "Fit": "fitting",
    "InputError": "errors",
    "Overrides": "options",
    "RadarParams": "params",
    "RadarWarning": "errors",
    "compare": "comparison",
    "count_negative": "metrics",
    "draw_posterior": "drawing",
    "estimate": "estimation",
    "fit": "fitting",
    "fluctuation_index": "metrics",
    "load_params": "params",
    "open_radar": "io.reading",
    "plot_result": "plotting",
    "printed_params": "params",
    "select_rays": "fitting",
    "simulate_storm": "simulation.storm",
    "sweep_from_arrays": "io.adapters",
    "write_comparison": "comparison",
    "write_radar": "io.writing",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayeskdp' has no attribute {name!r}")
    return getattr(import_module(f"bayeskdp.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
