"""Discrete states and a second measurement, against every path of a short ray enumerated in dense algebra."""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import ndtr
from scipy import optimize, stats
from scipy.special import logsumexp

import statespace as ss
from statespace.forecast import forecast

GATE_KM, DELTA, KDP_STEP, ZDR_NOISE = 0.5, 4.0, (0.2, 1.0), 0.7
START, SWITCH = np.array([0.7, 0.3]), np.array([[0.8, 0.2], [0.3, 0.7]])
PHASE = np.array([0.3, 1.0, 5.5, np.nan, 9.0, 6.5, 8.0])
ZDR = np.array([0.4, np.nan, 0.1, 0.9, 0.2, 1.1, 0.6])
KEY = jax.random.key(0)

# Hail adds δ, roughens Kdp and lowers Zdr, which otherwise follows Kdp.
HAIL = ss.Model(
    states=("phidp", "kdp"),
    discrete=(ss.Discrete(name="hail", start=lambda gate: START, switch=lambda gate: SWITCH),),
    initial=lambda gate, shocks: (shocks[0], 1 + shocks[1]),
    transition=lambda gate, x, shocks: (x[0] + 2 * GATE_KM * x[1], x[1] + jnp.array(KDP_STEP)[gate.hail] * shocks[1]),
    observe=lambda gate, x: ss.Normal(x[0] + gate.delta * gate.hail, 1.0 + gate.hail),
    also_observe=lambda gate, x: {"zdr": ss.Normal(0.5 * x[1] - 0.5 * gate.hail, ZDR_NOISE**2)},
    report=lambda gate, x: ss.Quantities(x[0], x[1], gate.delta * gate.hail),
)
PARAMS = {"delta": DELTA}


@pytest.fixture(scope="module", autouse=True)
def _quick_compiling():
    """These rays are so short that compiling is all the cost."""
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", False)


def copies(count):
    phase, zdr = (jnp.tile(jnp.float32(values)[:, None], count) for values in (PHASE, ZDR))
    return ss.Rays(phase, {"gate_km": GATE_KM, "zdr": zdr})


def given_path(hail):
    """The log density of the measurements, and the mean and covariance of Kdp, on the gates that ``hail`` covers."""
    gates = len(hail)
    walk = np.tril(np.ones((gates, gates)))
    kdp = walk @ np.diag([1.0, *np.array(KDP_STEP)[hail[:-1]] ** 2]) @ walk.T
    loading = np.vstack([2 * GATE_KM * np.tril(walk, -1), 0.5 * np.eye(gates)])
    spread = loading @ kdp @ loading.T + np.diag([*(1.0 + hail), *[ZDR_NOISE**2] * gates])
    spread[:gates, :gates] += 1
    misfit = np.r_[PHASE[:gates] - DELTA * hail, ZDR[:gates] + 0.5 * hail] - loading.sum(axis=1)
    seen = np.isfinite(misfit) & np.tile(np.isfinite(PHASE[:gates]), 2)
    loading, spread, misfit = loading[seen], spread[seen][:, seen], misfit[seen]
    gain = np.linalg.solve(spread, loading @ kdp).T
    return stats.multivariate_normal(cov=spread).logpdf(misfit), 1 + gain @ misfit, kdp - gain @ loading @ kdp


def enumerated(gates=PHASE.size):
    paths = np.array(list(itertools.product((0, 1), repeat=gates)))
    density, means, covariances = map(np.array, zip(*map(given_path, paths), strict=True))
    density += np.log(START[paths[:, 0]] * SWITCH[paths[:, :-1], paths[:, 1:]].prod(axis=1))
    return logsumexp(density), paths, np.exp(density - logsumexp(density)), means, covariances


def quantile(share, weights, means, sds):
    return optimize.brentq(lambda x: weights @ stats.norm.cdf(x, means, sds) - share, -20, 20)


def test_with_a_particle_for_each_path_the_filter_is_exact():
    result, info = ss.bootstrap_filter(HAIL, PARAMS, copies(2), KEY, ss.ParticleSettings(count=128))
    np.testing.assert_allclose(info.log_likelihood, enumerated()[0], atol=1e-3)
    np.testing.assert_allclose(info.ess, 128)
    for gate in (2, 4, 6):
        _, paths, weights, means, covariances = enumerated(gate + 1)
        assert result.kdp.mean[gate, 0] == pytest.approx(weights @ means[:, -1], abs=1e-3)
        assert result.delta.mean[gate, 0] == pytest.approx(DELTA * weights @ paths[:, -1], abs=1e-3)
        upper = quantile(0.95, weights, means[:, -1], covariances[:, -1, -1] ** 0.5)
        assert result.kdp.upper[gate, 0] == pytest.approx(upper, abs=0.01)


def test_with_few_particles_the_likelihood_is_unbiased():
    estimates = ss.particle_log_likelihood(HAIL, PARAMS, copies(4000), KEY, ss.ParticleSettings(count=2))
    ratio = np.exp(np.asarray(estimates, float) - enumerated()[0])
    assert ratio.std() > 0.2  # so the next line has power
    assert ratio.mean() == pytest.approx(1, abs=3 * stats.sem(ratio))


def test_the_smoother_matches_enumeration():
    _, paths, weights, means, covariances = enumerated()
    sds = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    result, _ = ss.particle_smoother(HAIL, PARAMS, copies(400), KEY, ss.ParticleSettings(count=24))
    result = jax.tree.map(lambda x: np.mean(x, axis=1), result)
    np.testing.assert_allclose(result.delta.mean / DELTA, weights @ paths, atol=0.015)
    np.testing.assert_allclose(result.kdp.mean, weights @ means, atol=0.015)
    np.testing.assert_allclose(result.kdp.sd**2, weights @ (sds**2 + means**2) - (weights @ means) ** 2, rtol=0.05)
    lower = [quantile(0.05, weights, *gate) for gate in zip(means.T, sds.T, strict=True)]
    np.testing.assert_allclose(result.kdp.lower, lower, atol=0.04)


def test_joint_draws_match_enumeration():
    _, paths, weights, means, covariances = enumerated()
    drawn = ss.particle_draw(HAIL, PARAMS, copies(8000), KEY, ss.ParticleSettings(count=24))
    numbers = 2 ** np.arange(PHASE.size)[::-1] @ np.asarray(drawn.delta > 0)
    np.testing.assert_allclose(np.bincount(numbers, minlength=len(paths)) / numbers.size, weights, atol=0.02)
    apart = means - weights @ means
    expected = np.tensordot(weights, covariances, 1) + (weights * apart.T) @ apart
    np.testing.assert_allclose(np.cov(drawn.kdp), expected, atol=0.04)


def test_two_discrete_states_are_drawn_each_by_its_own_law():
    # Nothing depends on the second, so it follows its prior: from value 0 it steps round three values.
    idle = ss.Discrete(name="idle", count=3, start=lambda gate: (1, 0, 0), switch=lambda gate: np.eye(3)[[1, 2, 0]])
    model = dataclasses.replace(HAIL, discrete=(idle, *HAIL.discrete))
    drawn = ss.discrete_draws(model, PARAMS, copies(100), KEY, 100, ss.ParticleSettings(count=24))
    _, paths, weights, _, _ = enumerated()
    np.testing.assert_allclose(drawn["hail"].mean(axis=(0, 2)), weights @ paths, atol=0.02)
    assert (drawn["idle"] == (np.arange(PHASE.size) % 3)[:, None]).all()


def test_the_forecast_of_a_fit_is_near_enumeration_and_calibrated_on_simulated_rays():
    run = jax.jit(lambda rays: forecast(HAIL, PARAMS, rays))
    assert run(copies(4000)).log_density[:, 0].sum() == pytest.approx(enumerated()[0], abs=0.15)
    rays, truth = ss.simulate(HAIL, PARAMS, copies(4000), KEY)
    assert np.mean(truth.delta[-1] > 0) == pytest.approx((START @ np.linalg.matrix_power(SWITCH, 6))[1], abs=0.025)
    assert stats.kstest(run(rays).pit[-1], "uniform").pvalue > 0.01


def test_every_engine_uses_a_second_measurement():
    hail = np.array([0, 0, 1, 1, 1, 0, 0])
    known = dataclasses.replace(
        HAIL,
        discrete=(),
        transition=lambda gate, x, e: (x[0] + 2 * GATE_KM * x[1], x[1] + jnp.where(gate.hail, 1.0, 0.2) * e[1]),
    )
    rays = copies(1)
    rays.covariates["hail"] = hail[:, None]
    density, mean, covariance = given_path(hail)
    kdp = ss.kalman_marginals(known, PARAMS, rays).kdp
    np.testing.assert_allclose(kdp.mean[:, 0], mean, atol=1e-3)
    np.testing.assert_allclose(kdp.sd[:, 0] ** 2, np.diag(covariance), rtol=1e-3)
    assert ss.kalman_log_likelihood(known, PARAMS, rays)[0] == pytest.approx(density, abs=1e-3)
    steered = ss.particle_log_likelihood(known, PARAMS, rays, KEY, ss.ParticleSettings(count=2))
    assert steered[0] == pytest.approx(density, abs=5e-3)


class WithZdr(NamedTuple):
    """A second measurement tucked into the law of the phase, where a Kalman update does not look."""

    loc: jax.Array
    variance: jax.Array
    zdr_misfit: jax.Array

    def log_prob(self, value):
        return ss.Normal(self.loc, self.variance).log_prob(value) - 0.5 * self.zdr_misfit**2

    def precision(self, value):
        return 1 / self.variance


BY_HAND = ss.Model(
    states=("phidp", "hail"),
    initial=lambda gate, shocks: (shocks[0], 0 * shocks[1]),
    transition=lambda gate, x, shocks: (x[0] + shocks[0], jnp.where(ndtr(shocks[1]) < 0.1, 1 - x[1], x[1])),
    observe=lambda gate, x: ss.Normal(x[0] + 4 * x[1], 1.0),
    report=lambda gate, x: ss.Quantities(x[0], x[0], x[1]),
)
SMOOTH = dataclasses.replace(BY_HAND, transition=lambda gate, x, shocks: (x[0] + shocks[0], x[1] + shocks[1]))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (HAIL, r"discrete states \(hail\)"),
        (BY_HAND, "`transition` takes a step on the shock of hail"),
        (dataclasses.replace(SMOOTH, observe=lambda g, x: ss.Normal(x[0] + jnp.sign(x[1]), 1.0)), "the state hail"),
        (dataclasses.replace(SMOOTH, observe=lambda g, x: WithZdr(x[0], 1.0, g.zdr - x[1])), "also_observe"),
    ],
)
def test_the_kalman_engine_refuses_what_it_would_get_wrong(model, message):
    for run in (ss.kalman_marginals, ss.kalman_log_likelihood, lambda *given: ss.kalman_draws(*given, KEY, 2)):
        with pytest.raises(ss.EngineError, match=message):
            run(model, PARAMS, copies(1))


def test_steering_refuses_a_step_on_a_shock_that_blind_particles_run():
    with pytest.raises(ss.EngineError, match="steered=False"):
        ss.particle_smoother(BY_HAND, {}, copies(1), KEY)
    assert np.isfinite(ss.particle_log_likelihood(BY_HAND, {}, copies(1), KEY, ss.ParticleSettings(steered=False)))
