"""Particle MCMC as a user meets it, the steering that it learns, and a model with a discrete state end to end."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro import distributions as dist
from numpyro.infer import MCMC, NUTS

import bayeskdp
import inference
import statespace as ss
from experiments.switching import HAIL, HAIL_PARAMS
from inference.chains import Target
from inference.particles import ParticleLikelihood
from inference.space import ParameterSpace
from statespace.backscatter import BACKSCATTER
from statespace.twisting import Steps, fit_twist

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")

GATE_KM = 0.25
RANGE_KM = GATE_KM * np.arange(1, 151)


def sweep_of(phase):
    even = np.ones_like(phase)
    return bayeskdp.sweep_from_arrays(40 + phase, RANGE_KM, reflectivity=35 * even, rhohv=0.99 * even)


def rain(seed):
    """The true Kdp of one cell on each of 16 rays, and its phase under noise of 2 degrees."""
    rng = np.random.default_rng(seed)
    kdp = rng.uniform(1, 2, (16, 1)) * np.exp(-0.5 * ((RANGE_KM - rng.uniform(17, 25, (16, 1))) / 4) ** 2)
    return kdp, 2 * GATE_KM * kdp.cumsum(axis=1) + rng.normal(0, 2, kdp.shape)


def test_the_pmmh_route_learns_the_noise_with_the_particles_that_it_is_given():
    fixed = dict.fromkeys(("b_low", "b_high", "c_low", "c_high"), 0.0) | {"phidp_variance": 0.01, "start_sd": 1.0}
    options = {
        "model": "paper",
        "band": "X",
        "priors": fixed,
        "particles": ss.ParticleSettings(count=24, steered=False),
    }
    fitted = bayeskdp.fit(sweep_of(rain(0)[1][:6]), route="pmmh", draws=100, **options)
    assert (fitted.params.fit["route"], fitted.posterior.attrs["particles"]) == ("pmmh", 24)
    assert fitted.params.values["noise_variance"] == pytest.approx(4, rel=0.2)
    with pytest.raises(bayeskdp.InputError, match="is for the route pmmh"):
        bayeskdp.fit(sweep_of(rain(0)[1][:6]), **options)


def test_numpyros_own_sampler_runs_the_default_model_with_enough_rays_for_the_fused_loop(storm, storm_params):
    rays = bayeskdp.select_rays(storm.measured, count=48)
    priors = dict(storm_params.values) | {"noise_sd": dist.LogNormal(0.0, 2.0)}
    mcmc = MCMC(NUTS(inference.phase_model, max_tree_depth=4), num_warmup=40, num_samples=20, progress_bar=False)
    mcmc.run(jax.random.key(0), ss.GUIDED, priors, rays)
    assert np.median(mcmc.get_samples()["noise_sd"]) == pytest.approx(storm_params.values["noise_sd"], rel=0.2)


def test_learned_steering_keeps_the_likelihood_and_cuts_its_variance_at_a_wall():
    # The phase falls, which Kdp of at least zero cannot follow. Three gates can be integrated by plain sampling.
    params = BACKSCATTER["X"] | {"phidp_variance": 0.3, "kdp_variance": 2.0, "noise_variance": 1.0}
    params |= {"start_sd": 1.0, "kdp_start_sd": 1.0}
    phase, model = np.array([3.0, -1.0, -3.0]), ss.PAPER_NONNEGATIVE
    rng, count = np.random.default_rng(0), 2_000_000
    phidp, kdp, weight = rng.normal(size=count), np.maximum(rng.normal(size=count), 0), 1.0
    for value in phase:
        delta = np.where(kdp > 2.5, 0.2734 * kdp + 6.155, 2.3688 * kdp + 0.054)
        weight *= np.exp(-0.5 * (value - phidp - delta) ** 2) / np.sqrt(2 * np.pi)
        phidp = phidp + 2 * GATE_KM * kdp + rng.normal(0, (0.3 * GATE_KM) ** 0.5, count)
        kdp = np.maximum(kdp + rng.normal(0, (2.0 * GATE_KM) ** 0.5, count), 0)

    rays = ss.Rays(jnp.tile(jnp.float32(phase)[:, None], 500), {"gate_km": GATE_KM, "start_error": 0.0})
    space = ParameterSpace(params | {"noise_variance": dist.LogNormal(0.0, 1.0)})
    target, centre = Target(rays, np.zeros(1), np.eye(1), np.zeros(500)), np.zeros(1)
    likelihood = ParticleLikelihood(model, space, target, 16, jax.random.key(0))
    by_kalman = likelihood.estimate(centre, jax.random.key(1))
    likelihood.tune(centre)
    learned = likelihood.estimate(centre, jax.random.key(1))
    assert np.exp(learned).mean() == pytest.approx(weight.mean(), rel=0.06)
    assert learned.var() < by_kalman.var() / 3


def test_a_ray_whose_particles_ran_away_loses_its_steering_and_spoils_no_other():
    rng = np.random.default_rng(0)
    steps = Steps(*rng.normal(size=(3, 4, 2, 64, 3)), np.ones((4, 2, 1, 3)), -(rng.normal(size=(4, 64, 3)) ** 2))
    sound = fit_twist(steps)
    steps.before[2:, ..., 0], steps.shocks[1, ..., 1] = np.nan, 1e30
    for found, expected in zip(fit_twist(steps), sound, strict=True):
        assert not found[..., :2].any()
        np.testing.assert_allclose(found[..., 2], expected[..., 2], rtol=1e-5)


def test_a_model_with_a_discrete_state_is_fitted_and_run_by_the_particle_method():
    kdp, phase = rain(1)
    hail = (abs(RANGE_KM - 21) < 1.5) & (np.arange(16) % 2 == 0)[:, None]
    sweep = sweep_of(phase + hail * (8 + np.random.default_rng(2).normal(0, 12**0.5, phase.shape)))
    free = {"hail_delta": dist.Normal(5.0, 3.0), "noise_variance": dist.LogNormal(1.0, 1.0)}
    mine = bayeskdp.RadarModel("hail", HAIL, HAIL_PARAMS | free, particles=ss.ParticleSettings(count=16))
    result = bayeskdp.estimate(sweep, model=mine, method="particle", band="X", attenuation=None)
    assert result["DELTA_EST"].to_numpy()[hail].mean() == pytest.approx(8, abs=2)
    assert result["DELTA_EST"].to_numpy()[~hail].mean() < 0.3
    assert np.sqrt(np.mean((result["KDP_EST"].to_numpy() - kdp) ** 2)) < 0.3
    with pytest.raises(bayeskdp.InputError, match='method="particle"'):
        bayeskdp.estimate(sweep, bayeskdp.RadarParams(model="hail", values=HAIL_PARAMS), model=mine, band="X")
