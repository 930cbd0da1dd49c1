"""A researcher's own model, on which the engines, the fit and the diagnostics run unchanged."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist

import inference
from statespace import Model, Quantities, Rays, StudentT, bootstrap_filter, kalman_marginals, simulate

# The variant: δ is a third state with a memory of its own, and the noise is Student's t.


def initial(gate, shocks):
    return shocks[0], 1 + 0.5 * shocks[1], gate.delta_sd * shocks[2]


def transition(gate, state, shocks):
    phidp, kdp, delta = state
    memory = jnp.exp(-gate.gate_km / gate.delta_km)
    return (
        phidp + 2 * gate.gate_km * kdp,
        kdp + jnp.sqrt(gate.kdp_variance * gate.gate_km) * shocks[1],
        memory * delta + gate.delta_sd * jnp.sqrt(1 - memory**2) * shocks[2],
    )


VARIANT = Model(
    states=("phidp", "kdp", "delta"),
    initial=initial,
    transition=transition,
    observe=lambda gate, state: StudentT(state[0] + state[2], gate.noise_variance, gate.df),
    report=lambda gate, state: Quantities(*state),
)
PRIORS = {
    "kdp_variance": dist.LogNormal(-2.0, 1.0),
    "delta_sd": dist.LogNormal(0.0, 1.0),
    "noise_variance": dist.LogNormal(0.0, 1.0),
    "delta_km": 1.5,
    "df": 6.0,
}

TRUTH = PRIORS | {"kdp_variance": 0.03, "delta_sd": 2.0, "noise_variance": 2.5}


@pytest.fixture(scope="module")
def simulated():
    like = Rays(jnp.zeros((80, 96)).at[30:35].set(jnp.nan), {"gate_km": 0.25})
    return simulate(VARIANT, TRUTH, like, jax.random.key(0))


@pytest.fixture(scope="module")
def posterior(simulated):
    return inference.fit_nuts(VARIANT, PRIORS, simulated[0], warmup=50)


def test_simulated_noise_has_students_tails(simulated):
    rays, truth = simulated
    noise = np.asarray(rays.phase - truth.phidp - truth.delta) / np.sqrt(TRUTH["noise_variance"])
    # With six degrees of freedom 2.4% lies beyond 3, against 0.3% of normal noise.
    assert np.mean(np.abs(noise[np.isfinite(noise)]) > 3) == pytest.approx(0.024, abs=0.01)


def test_the_particle_filter_tracks_the_truth(simulated):
    rays, truth = simulated
    particles, _ = bootstrap_filter(VARIANT, TRUTH, rays, jax.random.key(1))
    kalman = kalman_marginals(VARIANT, TRUTH, rays, smooth=False)
    errors = [np.sqrt(np.mean((result.kdp.mean - truth.kdp) ** 2)) for result in (particles, kalman)]
    assert errors[0] == pytest.approx(errors[1], rel=0.15)
    assert errors[0] < 0.6 * np.std(truth.kdp)
    assert 0.8 < np.mean((particles.kdp.lower <= truth.kdp) & (truth.kdp <= particles.kdp.upper)) < 0.95


def test_the_fit_recovers_the_parameters(posterior):
    assert inference.convergence(posterior).converged
    # The Kalman engine approximates Student's t, which puts kdp_variance about 30% high however many rays there are.
    assert inference.median_params(posterior) == pytest.approx(TRUTH, rel=0.45)
    assert not inference.prior_shift(posterior)["stayed"].any()


def test_the_diagnostics_prefer_the_model_that_made_the_rays(simulated, posterior):
    rays = simulated[0]
    checks = inference.check_bands(VARIANT, posterior, rays)
    np.testing.assert_allclose(checks["coverage"], checks["level"], atol=0.04)

    without_delta = inference.sample_laplace(VARIANT, PRIORS | {"delta_sd": 0.0}, rays)
    table = inference.compare_models({"without": without_delta, "with": posterior})
    assert list(table.index) == ["with", "without"]
    assert abs(table.loc["without", "elpd_diff"]) > 3 * table.loc["without", "dse"]
