"""State-space models of the differential phase, each declared once, and the JAX engines that run them."""

from statespace.guided import GUIDED, PHASE
from statespace.kalman import kalman_log_likelihood, kalman_marginals, kalman_predictive
from statespace.model import Discrete, Gate, Marginal, Marginals, Model, Quantities, Rays
from statespace.noise import Contaminated, Normal, StudentT
from statespace.paper import PAPER, PAPER_AS_PRINTED, PAPER_NONNEGATIVE, printed_settings
from statespace.particle import ParticleInfo, ParticleSettings, bootstrap_filter, particle_log_likelihood
from statespace.simulation import simulate
from statespace.smoothing import discrete_draws, kalman_draws, particle_draw, particle_smoother
from statespace.suitability import EngineError

__all__ = [
    "GUIDED",
    "PAPER",
    "PAPER_AS_PRINTED",
    "PAPER_NONNEGATIVE",
    "PHASE",
    "Contaminated",
    "Discrete",
    "EngineError",
    "Gate",
    "Marginal",
    "Marginals",
    "Model",
    "Normal",
    "ParticleInfo",
    "ParticleSettings",
    "Quantities",
    "Rays",
    "StudentT",
    "bootstrap_filter",
    "discrete_draws",
    "kalman_draws",
    "kalman_log_likelihood",
    "kalman_marginals",
    "kalman_predictive",
    "particle_draw",
    "particle_log_likelihood",
    "particle_smoother",
    "printed_settings",
    "simulate",
]
