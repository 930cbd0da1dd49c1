"""The paper's model in other packages and in plain JAX, each as fast as we could set it up.

Each builder returns a function that runs once and waits for its result. All filters resample at every gate, and give
the filtered mean and the log-likelihood.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from statespace.backscatter import BACKSCATTER

GATE_KM = 0.1
PARAMS = BACKSCATTER["X"] | {"phidp_variance": 0.1, "kdp_variance": 0.5, "noise_variance": 4.0}
PARAMS |= {"start_sd": 1.0, "kdp_start_sd": 0.5}
LINEAR = PARAMS | {"b_high": PARAMS["b_low"], "c_high": PARAMS["c_low"]}

_START = np.array([PARAMS["start_sd"], PARAMS["kdp_start_sd"]], np.float32)
_STEP = np.sqrt(GATE_KM * np.array([PARAMS["phidp_variance"], PARAMS["kdp_variance"]], np.float32))
_MOVE = np.array([[1, 2 * GATE_KM], [0, 1]], np.float32)

Run = Callable[[], Any]


def _log_weight(state: Any, phase: Any, where: Callable = jnp.where) -> Any:
    phidp, kdp = state[..., 0], state[..., 1]
    low, high = PARAMS["b_low"] * kdp + PARAMS["c_low"], PARAMS["b_high"] * kdp + PARAMS["c_high"]
    return -0.5 * (phase - phidp - where(kdp > PARAMS["kdp_break"], high, low)) ** 2 / PARAMS["noise_variance"]


def _over_rays(one_ray: Callable, phase: np.ndarray) -> Run:
    run, by_ray, keys = (
        jax.jit(jax.vmap(one_ray)),
        jnp.asarray(phase.T),
        jax.random.split(jax.random.key(0), phase.shape[1]),
    )
    return lambda: jax.block_until_ready(run(by_ray, keys))


def plain_filter(phase: np.ndarray, count: int) -> Run:
    """``vmap(scan)`` with multinomial resampling by ``searchsorted``."""

    def step(state: jax.Array, inputs: tuple) -> tuple:
        value, key = inputs
        pick_key, move_key = jax.random.split(key)
        log_weights = _log_weight(state, value)
        evidence = jax.nn.logsumexp(log_weights)
        weights = jnp.exp(log_weights - evidence)
        picked = state[jnp.searchsorted(jnp.cumsum(weights), jax.random.uniform(pick_key, (count,)))]
        return picked @ _MOVE.T + _STEP * jax.random.normal(move_key, state.shape), (weights @ state, evidence)

    def one_ray(values: jax.Array, key: jax.Array) -> tuple:
        keys = jax.random.split(key, values.size + 1)
        return jax.lax.scan(step, _START * jax.random.normal(keys[0], (count, 2)), (values, keys[1:]))[1]

    return _over_rays(one_ray, phase)


def cuthbert_filter(phase: np.ndarray, count: int) -> Run:
    import cuthbert
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import systematic

    built = particle_filter.build_filter(
        lambda key: _START * jax.random.normal(key, (2,)),
        lambda key, state, value: _MOVE @ state + _STEP * jax.random.normal(key, (2,)),
        lambda previous, state, value: _log_weight(state, value),
        count,
        systematic.resampling,
    )

    def one_ray(values: jax.Array, key: jax.Array) -> tuple:
        start_key, run_key = jax.random.split(key)
        states = cuthbert.filter(built, values, built.init_prepare(key=start_key), key=run_key)
        return jnp.einsum(
            "tn,tnd->td", jax.nn.softmax(states.log_weights), states.particles
        ), states.log_normalizing_constant

    return _over_rays(one_ray, phase)


def particles_filter(phase: np.ndarray, count: int) -> Run:
    """A Feynman-Kac model written directly, which skips the package's distribution objects."""
    import particles
    from particles.collectors import Moments

    rng = np.random.default_rng(0)

    class Bootstrap(particles.FeynmanKac):
        def __init__(self, values: np.ndarray) -> None:
            self.T, self.values = values.size, values

        def M0(self, count: int) -> np.ndarray:
            return _START * rng.standard_normal((count, 2))

        def M(self, gate: int, state: np.ndarray) -> np.ndarray:
            return state @ _MOVE.T + _STEP * rng.standard_normal(state.shape)

        def logG(self, gate: int, previous: np.ndarray, state: np.ndarray) -> np.ndarray:
            return _log_weight(state, self.values[gate], np.where)

    def run() -> None:
        for values in phase.T:
            mean = Moments(mom_func=lambda weights, state: weights @ state)
            particles.SMC(fk=Bootstrap(values), N=count, resampling="systematic", ESSrmin=1.0, collect=[mean]).run()

    return run


def dynamax_smoother(phase: np.ndarray) -> Run:
    from dynamax.linear_gaussian_ssm import inference

    params = inference.make_lgssm_params(
        jnp.zeros(2),
        jnp.diag(_START**2),
        jnp.asarray(_MOVE),
        jnp.diag(_STEP**2),
        jnp.array([[1, LINEAR["b_low"]]]),
        jnp.array([[LINEAR["noise_variance"]]]),
        emissions_bias=jnp.array([LINEAR["c_low"]]),
    )

    def one_ray(values: jax.Array, key: jax.Array) -> tuple:
        smoothed = inference.lgssm_smoother(params, values[:, None])
        return smoothed.smoothed_means, jnp.diagonal(smoothed.smoothed_covariances, axis1=1, axis2=2)

    return _over_rays(one_ray, phase)


RADARX_SCRIPT = """
import sys, warnings
warnings.simplefilter("ignore")
import xradar
from radarx.retrieve import estimate_kdp
sweep = xradar.io.open_gamic_datatree(sys.argv[1])["sweep_0"].to_dataset().load()
sweep.update(estimate_kdp(sweep, band="X"))
sweep.drop_encoding().to_netcdf(sys.argv[2])
"""
