"""Learning a model's parameters from rays: priors, samplers and ArviZ diagnostics."""

from inference.laplace import Laplace, fit_laplace
from inference.priors import default_priors, phase_model

__all__ = ["Laplace", "default_priors", "fit_laplace", "phase_model"]
