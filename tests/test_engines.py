"""The engines against answers that share no code with them: dense Gaussian algebra and numerical integration."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import statespace as ss
from statespace.kalman import checked_marginals
from statespace.resampling import SCHEMES
from statespace.shocks import normals, seeds_for

GATES, GATE_KM = 40, 0.25
LINEAR = {
    "phidp_variance": 0.3,
    "kdp_variance": 0.4,
    "noise_variance": 2.0,
    "b_low": 0.8,
    "b_high": 0.8,
    "c_low": 0.3,
    "c_high": 0.3,
    "kdp_break": 2.5,
    "start_sd": 1.0,
    "kdp_start_sd": 1.0,
}


def rays_of(phase, gate_km=GATE_KM):
    return ss.Rays(jnp.asarray(phase, jnp.float32), {"gate_km": gate_km, "start_error": 0.0})


def dense_prior(params, gates, gate_km=GATE_KM):
    """The covariance of (Φ0, K0, Φ1, K1, ...) and the matrix that observes it."""
    step = np.array([[1, 2 * gate_km], [0, 1]])
    loading = np.zeros((2 * gates, 2 * gates))
    powers = [np.linalg.matrix_power(step, n) for n in range(gates)]
    for i in range(gates):
        for j in range(i + 1):
            loading[2 * i : 2 * i + 2, 2 * j : 2 * j + 2] = powers[i - j]
    variances = np.tile([params["phidp_variance"] * gate_km, params["kdp_variance"] * gate_km], gates)
    variances[:2] = params["start_sd"] ** 2, params["kdp_start_sd"] ** 2
    return (loading * variances) @ loading.T, np.kron(np.eye(gates), [1, params["b_low"]])


def dense_posterior(params, phase):
    prior, observe = dense_prior(params, len(phase))
    seen = np.isfinite(phase)
    observe, data = observe[seen], phase[seen] - params["c_low"]
    spread = observe @ prior @ observe.T + params["noise_variance"] * np.eye(seen.sum())
    gain = np.linalg.solve(spread, observe @ prior).T
    return gain @ data, prior - gain @ observe @ prior, stats.multivariate_normal(cov=spread).logpdf(data)


@pytest.fixture(scope="module")
def phase():
    rng = np.random.default_rng(0)
    prior, observe = dense_prior(LINEAR, GATES)
    values = observe @ rng.multivariate_normal(np.zeros(2 * GATES), prior) + rng.normal(0.3, 2**0.5, GATES)
    values[[0, 11, 12, 13, 14, 30]] = np.nan
    return values


def copies(phase, count):
    return rays_of(np.tile(phase[:, None], count))


def test_kalman_smoother_and_likelihood_match_dense_algebra(phase):
    mean, covariance, density = dense_posterior(LINEAR, phase)
    result = ss.kalman_marginals(ss.PAPER, LINEAR, copies(phase, 1), level=0.8)
    for index, marginal in enumerate((result.phidp, result.kdp)):
        sd = np.sqrt(np.diag(covariance))[index::2]
        np.testing.assert_allclose(marginal.mean[:, 0], mean[index::2], atol=2e-4)
        np.testing.assert_allclose(marginal.sd[:, 0], sd, rtol=1e-3)
        np.testing.assert_allclose(marginal.upper[:, 0], stats.norm.ppf(0.9, mean[index::2], sd), atol=1e-3)
    # δ = b Kdp + c, and the expected phase tests the covariance between the two states.
    np.testing.assert_allclose(result.delta.mean[:, 0], 0.8 * mean[1::2] + 0.3, atol=2e-4)
    observe = dense_prior(LINEAR, GATES)[1]
    law = ss.kalman_predictive(ss.PAPER, LINEAR, copies(phase, 1), smooth=True)
    np.testing.assert_allclose(law.variance[:, 0], np.diag(observe @ covariance @ observe.T) + 2, rtol=1e-3)
    assert ss.kalman_log_likelihood(ss.PAPER, LINEAR, copies(phase, 1))[0] == pytest.approx(density, abs=1e-3)


def test_kalman_filter_is_the_smoother_of_the_gates_so_far(phase):
    result = ss.kalman_marginals(ss.PAPER, LINEAR, copies(phase, 1), smooth=False)
    for gate in (5, 13, 25):
        mean, covariance, _ = dense_posterior(LINEAR, phase[: gate + 1])
        assert result.kdp.mean[gate, 0] == pytest.approx(mean[-1], abs=2e-4)
        assert result.kdp.sd[gate, 0] == pytest.approx(covariance[-1, -1] ** 0.5, rel=1e-3)


@pytest.mark.parametrize("smooth", [True, False])
def test_the_surprises_are_the_whitened_phase(phase, smooth):
    prior, observe = dense_prior(LINEAR, GATES)
    seen = np.isfinite(phase)
    root = np.linalg.cholesky((observe @ prior @ observe.T + 2 * np.eye(GATES))[seen][:, seen])
    expected = np.zeros(GATES)
    expected[seen] = np.linalg.solve(root, phase[seen] - 0.3)
    surprise = jax.jit(lambda rays: checked_marginals(ss.PAPER, LINEAR, rays, 0.9, smooth, None)[1])(copies(phase, 1))
    np.testing.assert_allclose(surprise[:, 0], expected, atol=1e-3)


def test_likelihood_gradient_matches_differences_of_the_dense_one(phase):
    def changed(step):
        return LINEAR | {"kdp_variance": 0.4 + step}

    gradient = jax.grad(lambda step: ss.kalman_log_likelihood(ss.PAPER, changed(step), copies(phase, 1))[0])(0.0)
    expected = (dense_posterior(changed(1e-4), phase)[2] - dense_posterior(changed(-1e-4), phase)[2]) / 2e-4
    assert gradient == pytest.approx(expected, rel=2e-3, abs=1e-3)


@pytest.mark.parametrize(("resampling", "threshold"), [("multinomial", 1.0), ("systematic", 0.5)])
def test_bootstrap_filter_converges_to_kalman_at_the_monte_carlo_rate(phase, resampling, threshold):
    rays = copies(phase, 24)
    exact = ss.kalman_marginals(ss.PAPER, LINEAR, rays, smooth=False).kdp
    errors = []
    for count in (128, 2048):
        settings = ss.ParticleSettings(count=count, resampling=resampling, threshold=threshold)
        result, info = ss.bootstrap_filter(ss.PAPER, LINEAR, rays, jax.random.key(count), settings)
        errors.append(float(jnp.sqrt(jnp.mean((result.kdp.mean - exact.mean) ** 2))))
        assert info.ess.min() >= 1 and info.ess.max() <= count * 1.001
    assert np.log(errors[0] / errors[1]) / np.log(16) == pytest.approx(0.5, abs=0.08)
    np.testing.assert_allclose(result.kdp.lower.mean(axis=1), exact.lower[:, 0], atol=0.06)
    np.testing.assert_allclose(result.kdp.sd.mean(axis=1), exact.sd[:, 0], rtol=0.04)


def test_bootstrap_likelihood_is_unbiased(phase):
    settings = ss.ParticleSettings(count=64)
    _, info = ss.bootstrap_filter(ss.PAPER, LINEAR, copies(phase, 3000), jax.random.key(1), settings)
    error = np.asarray(info.log_likelihood, float) - dense_posterior(LINEAR, phase)[2]
    assert error.mean() < -0.1  # the logarithm is biased, so the next line has power
    assert np.exp(error).mean() == pytest.approx(1, abs=3 * stats.sem(np.exp(error)))


def test_steering_makes_a_linear_likelihood_exact_with_two_particles(phase):
    estimate = ss.particle_log_likelihood(
        ss.PAPER, LINEAR, copies(phase, 8), jax.random.key(0), ss.ParticleSettings(count=2)
    )
    np.testing.assert_allclose(estimate, dense_posterior(LINEAR, phase)[2], atol=5e-3)


@pytest.mark.parametrize("engine", ["kalman", "particle"])
def test_joint_draws_have_the_dense_covariance(phase, engine):
    if engine == "kalman":
        draws = np.asarray(ss.kalman_draws(ss.PAPER, LINEAR, copies(phase, 1), jax.random.key(0), 6000).kdp[..., 0]).T
    else:
        draws = np.asarray(
            ss.particle_draw(ss.PAPER, LINEAR, copies(phase, 6000), jax.random.key(0), ss.ParticleSettings(count=4)).kdp
        )
    mean, covariance, _ = dense_posterior(LINEAR, phase)
    np.testing.assert_allclose(draws.mean(axis=1), mean[1::2], atol=0.04)
    np.testing.assert_allclose(np.cov(draws), covariance[1::2, 1::2], atol=0.04)


def test_particles_get_the_switch_and_the_wall_at_zero_right_where_kalman_does_not():
    params = LINEAR | {"b_high": 0.0, "c_high": 4.0, "kdp_break": 1.0}
    observed = np.array([0.5, 1.0, np.nan, 5.5, 6.0, 3.0])
    # Plain importance sampling from the prior, written out in NumPy.
    rng, count = np.random.default_rng(0), 2_000_000
    phidp, kdp, weight, kept = rng.normal(size=count), np.maximum(rng.normal(size=count), 0), np.ones(count), []
    for value in observed:
        if np.isfinite(value):
            weight *= stats.norm.pdf(value, phidp + np.where(kdp > 1, 4.0, 0.8 * kdp + 0.3), 2**0.5)
        kept.append(kdp)
        phidp = phidp + 2 * GATE_KM * kdp + rng.normal(0, (0.3 * GATE_KM) ** 0.5, count)
        kdp = np.maximum(kdp + rng.normal(0, (0.4 * GATE_KM) ** 0.5, count), 0)
    expected = np.array(kept) @ weight / weight.sum()

    rays, settings = copies(observed, 16), ss.ParticleSettings(count=8192, steered=False)
    result, info = ss.particle_smoother(ss.PAPER_NONNEGATIVE, params, rays, jax.random.key(0), settings)
    np.testing.assert_allclose(result.kdp.mean.mean(axis=1), expected, atol=0.02)
    assert info.log_likelihood.mean() == pytest.approx(np.log(weight.mean()), abs=0.05)
    assert result.kdp.lower.min() >= 0
    assert np.abs(ss.kalman_marginals(ss.PAPER_NONNEGATIVE, params, rays).kdp.mean[:, 0] - expected).max() > 0.1


@pytest.mark.parametrize("scheme", SCHEMES)
def test_resampling_gives_each_particle_its_share_of_offspring(scheme):
    weights = np.array([0.0, 0.5, 0.03, 0.0, 0.27, 0.2, 0.0], np.float32)
    ancestors = np.asarray(SCHEMES[scheme](jax.random.key(0), jnp.tile(weights[:, None], 20_000)))
    offspring = (ancestors[..., None] == np.arange(7)).sum(axis=0)
    np.testing.assert_allclose(offspring.mean(axis=0), 7 * weights, atol=0.03)
    assert not offspring[:, weights == 0].any()
    if scheme == "systematic":
        assert np.abs(offspring - 7 * weights).max() < 1


@pytest.mark.parametrize("gate_km", [0.1, 0.4])
def test_simulated_spread_depends_on_range_not_on_gate_length(gate_km):
    like = rays_of(np.zeros((round(8 / gate_km) + 1, 4000)), gate_km)
    rays, truth = ss.simulate(ss.PAPER, LINEAR, like, jax.random.key(0))
    assert float(truth.kdp[-1].var()) == pytest.approx(1 + 0.4 * 8, rel=0.08)
    assert float((rays.phase - truth.phidp - truth.delta).var()) == pytest.approx(2, rel=0.02)


def test_printed_model_starts_uniform_and_has_variance_ten_a_gate():
    _, truth = ss.simulate(ss.PAPER_AS_PRINTED, ss.printed_settings(), rays_of(np.zeros((2, 5000))), jax.random.key(0))
    assert stats.kstest(truth.phidp[0], stats.uniform(-90, 180).cdf).pvalue > 0.01
    assert float(jnp.diff(truth.kdp, axis=0).var()) == pytest.approx(10, rel=0.07)
    kdp = np.asarray(truth.kdp)
    np.testing.assert_allclose(truth.delta, np.where(kdp <= 2.5, 2.37 * kdp + 0.054, 0.27 * kdp + 6.16), atol=0.08)


def test_simulated_states_reach_the_far_tails():
    rays = ss.Rays(jnp.zeros((1, 4_000_000)), {"gate_km": 0.25, "start_error": 0.0})
    start = ss.simulate(ss.PAPER, LINEAR | {"start_sd": 1.0}, rays, jax.random.key(0))[1].phidp
    assert 22 < int((abs(start) > 4.4).sum()) < 65  # 43 are expected


@pytest.mark.parametrize("streams", [None, np.arange(32_000, dtype=np.uint32).reshape(2000, 16)])
def test_shocks_are_independent_standard_normals(streams):
    like = jnp.zeros((2000, 16))
    drawn = jax.jit(jax.vmap(lambda seeds: jnp.stack(normals(seeds, like, streams))))(
        seeds_for(jax.random.key(0), 7, 2)
    )
    drawn = np.asarray(drawn, float)
    assert stats.kstest(drawn.ravel(), "norm").pvalue > 0.01
    assert np.mean(np.abs(drawn) > 3) == pytest.approx(0.0027, rel=0.1)
    for axis in range(4):  # gate, state, particle, ray
        for values in (drawn, drawn**2 - 1):
            assert abs(np.mean(values * np.roll(values, 1, axis))) / values.var() < 0.008


def test_noise_laws_match_scipy():
    x, loc = jnp.linspace(-30, 30, 61), jnp.ones(61)
    narrow, wide = stats.norm(1, 2), stats.norm(1, 10)
    mixed = ss.Contaminated(loc, 4.0, 100.0, 0.1)
    np.testing.assert_allclose(mixed.log_prob(x), np.log(0.9 * narrow.pdf(x) + 0.1 * wide.pdf(x)), atol=1e-4)
    np.testing.assert_allclose(mixed.cdf(x), 0.9 * narrow.cdf(x) + 0.1 * wide.cdf(x), atol=1e-5)
    # A Kalman update pulls as the narrow part does near the centre, never less further out, and levels off at 3 sd.
    pull = np.asarray(mixed.precision(x) * (x - 1))
    assert pull[32] == pytest.approx(1 / 4, rel=0.01)
    assert (np.diff(pull) >= 0).all()
    assert pull[-1] == pytest.approx(3 * 2 / 4, rel=0.01)
    student = ss.StudentT(loc, 4.0, 3.0)
    np.testing.assert_allclose(student.log_prob(x), stats.t(3, 1, 2).logpdf(x), atol=1e-4)
    np.testing.assert_allclose(student.cdf(x), stats.t(3, 1, 2).cdf(x), atol=1e-4)
    for law in (mixed, student):
        many = law._replace(loc=jnp.ones(5000))
        assert stats.kstest(many.cdf(many.sample(jax.random.key(0))), "uniform").pvalue > 0.01


def test_a_changed_declaration_changes_every_engine(phase):
    shifted = dataclasses.replace(
        ss.PAPER, observe=lambda gate, state: ss.Normal(state[0] + 0.8 * state[1] + 5.3, gate.noise_variance)
    )
    expected = dense_posterior(LINEAR | {"c_low": 5.3}, phase)[2]
    assert ss.kalman_log_likelihood(shifted, LINEAR, copies(phase, 1))[0] == pytest.approx(expected, abs=2e-3)
    assert ss.particle_log_likelihood(shifted, LINEAR, copies(phase, 1), jax.random.key(0))[0] == pytest.approx(
        expected, abs=0.02
    )


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"noise_variance": 1.0}, "'noise_variance' has the name of a parameter"),
        ({"seen": 1.0}, "'seen' has a name that the engines use"),
        ({"width": np.ones((2, GATES))}, r"'width' has the shape \(2, 40\)"),
    ],
)
def test_a_covariate_that_cannot_be_used_is_named(phase, covariates, message):
    rays = copies(phase, 2)
    with pytest.raises(ValueError, match=message):
        ss.kalman_log_likelihood(ss.PAPER, LINEAR, rays._replace(covariates=rays.covariates | covariates))
