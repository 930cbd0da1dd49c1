"""Learning a model's parameters from rays: priors, samplers and ArviZ diagnostics."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# ArviZ 1.3 registers NumPyro as a lazy module, and importing a submodule of it in that state leaves NumPyro broken.
import numpyro  # noqa: F401

if TYPE_CHECKING:
    from inference.calibration import check_bands as check_bands
    from inference.comparison import compare_models as compare_models
    from inference.comparison import held_out_log_density as held_out_log_density
    from inference.diagnostics import convergence as convergence
    from inference.diagnostics import prior_shift as prior_shift
    from inference.hierarchy import fit_hierarchy as fit_hierarchy
    from inference.laplace import Laplace as Laplace
    from inference.laplace import fit_laplace as fit_laplace
    from inference.model import phase_model as phase_model
    from inference.nuts import fit_nuts as fit_nuts
    from inference.pmmh import fit_pmmh as fit_pmmh
    from inference.posterior import median_params as median_params
    from inference.posterior import sample_laplace as sample_laplace
    from inference.posterior import to_arviz as to_arviz
    from inference.priors import default_priors as default_priors

# Each name is imported on first use, so that the quick fit loads neither BlackJAX nor ArviZ.
_HOMES = {
    "Laplace": "laplace",
    "check_bands": "calibration",
    "compare_models": "comparison",
    "convergence": "diagnostics",
    "default_priors": "priors",
    "fit_hierarchy": "hierarchy",
    "fit_laplace": "laplace",
    "fit_nuts": "nuts",
    "fit_pmmh": "pmmh",
    "held_out_log_density": "comparison",
    "median_params": "posterior",
    "phase_model": "model",
    "prior_shift": "diagnostics",
    "sample_laplace": "posterior",
    "to_arviz": "posterior",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'inference' has no attribute {name!r}")
    return getattr(import_module(f"inference.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
