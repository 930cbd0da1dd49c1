"""Specific differential phase (Kdp) with uncertainty, from dual-polarisation weather radar."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayeskdp._version import __version__

if TYPE_CHECKING:
    from bayeskdp.areas import area_mean
    from bayeskdp.calibration.run import calibrate
    from bayeskdp.core.errors import InputError, RadarWarning
    from bayeskdp.core.options import Overrides
    from bayeskdp.draws import draw_posterior
    from bayeskdp.estimation import estimate
    from bayeskdp.fitting.routes import Fit, fit
    from bayeskdp.io.adapters import sweep_from_arrays
    from bayeskdp.io.cache import use_compilation_cache
    from bayeskdp.io.reading import open_radar
    from bayeskdp.io.writing import write_radar
    from bayeskdp.models.params import RadarParams, load_params, printed_params
    from bayeskdp.models.radar_model import RadarModel
    from bayeskdp.plot.result import plot_result
    from bayeskdp.products.to_pyart import to_pyart
    from bayeskdp.rays import clean_rays, select_rays
    from bayeskdp.simulation.storm import simulate_storm
    from bayeskdp.validation.comparison import compare, write_comparison
    from bayeskdp.validation.metrics import count_negative, fluctuation_index

# Each name is imported on first use, so that `--help` loads nothing and `estimate` loads no sampler.
_HOMES = {
    "Fit": "fitting.routes",
    "InputError": "core.errors",
    "Overrides": "core.options",
    "RadarModel": "models.radar_model",
    "RadarParams": "models.params",
    "RadarWarning": "core.errors",
    "area_mean": "areas",
    "calibrate": "calibration.run",
    "clean_rays": "rays",
    "compare": "validation.comparison",
    "count_negative": "validation.metrics",
    "draw_posterior": "draws",
    "estimate": "estimation",
    "fit": "fitting.routes",
    "fluctuation_index": "validation.metrics",
    "load_params": "models.params",
    "open_radar": "io.reading",
    "plot_result": "plot.result",
    "printed_params": "models.params",
    "select_rays": "rays",
    "simulate_storm": "simulation.storm",
    "sweep_from_arrays": "io.adapters",
    "to_pyart": "products.to_pyart",
    "use_compilation_cache": "io.cache",
    "write_comparison": "validation.comparison",
    "write_radar": "io.writing",
}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bayeskdp' has no attribute {name!r}")
    try:
        return getattr(import_module(f"bayeskdp.{_HOMES[name]}"), name)
    except ImportError:
        import_module("bayeskdp.core.siblings").require("statespace")
        raise


def __dir__() -> list[str]:
    return __all__
