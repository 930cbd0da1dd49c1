"""The routes to the posterior and the diagnostics, on a linear model whose answers can be computed densely."""

import dataclasses
import itertools
import subprocess
import sys

import arviz_stats
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numpyro import distributions as dist
from numpyro.infer.util import log_density
from scipy import optimize, stats
from scipy.special import logsumexp

import inference
from inference.space import ParameterSpace
from statespace import PAPER, Rays

GATES, RAYS, GATE_KM = 40, 24, 0.25
TRUTH = {"kdp_variance": 0.6, "noise_variance": 1.5, "b_low": 2.0}
# With the break out of reach the model is linear, and the upper branch has no bearing on the data.
FIXED = {"phidp_variance": 0.1, "start_sd": 1.0, "kdp_start_sd": 0.5, "kdp_break": 1e3, "c_low": 0.0, "c_high": 0.0}
PRIORS = {
    "kdp_variance": dist.LogNormal(-2.0, 1.5),
    "noise_variance": dist.LogNormal(1.0, 1.5),
    "b_low": dist.LogNormal(0.0, 0.5),
    "b_high": dist.Normal(0.0, 0.2),
    **FIXED,
}
RAY_IDS = np.arange(RAYS) // 2


def dense_law(kdp_variance, noise_variance, b_low):
    """The phase along a ray as one multivariate normal, written from the paper's equations."""
    walk = np.tril(np.ones((GATES, GATES)))

    def random_walk(start_sd, variance):
        return walk @ np.diag([start_sd**2] + [variance * GATE_KM] * (GATES - 1)) @ walk.T

    from_kdp = 2 * GATE_KM * np.tril(walk, -1) + b_low * np.eye(GATES)
    covariance = from_kdp @ random_walk(FIXED["kdp_start_sd"], kdp_variance) @ from_kdp.T
    covariance += random_walk(FIXED["start_sd"], FIXED["phidp_variance"]) + noise_variance * np.eye(GATES)
    return stats.multivariate_normal(cov=stats.Covariance.from_cholesky(np.linalg.cholesky(covariance)))


def dense_rays(count, seed):
    phase = dense_law(**TRUTH).rvs(count, random_state=np.random.default_rng(seed))
    return Rays(phase.T.astype(np.float32), {"gate_km": GATE_KM, "start_error": 0.0})


@pytest.fixture(scope="module")
def rays():
    return dense_rays(RAYS, seed=1)


@pytest.fixture(scope="module")
def start(rays):
    return inference.fit_laplace(PAPER, PRIORS, rays)


@pytest.fixture(scope="module")
def nuts(rays, start):
    return inference.fit_nuts(PAPER, PRIORS, rays, start=start, ray_ids=RAY_IDS)


@pytest.fixture(scope="module")
def pmmh(rays, start):
    return inference.fit_pmmh(PAPER, PRIORS, rays, start=start, draws=1500, warmup=400, ray_ids=RAY_IDS)


def monte_carlo_error(fitted, name, method):
    return float(arviz_stats.mcse(fitted["posterior"].to_dataset(), method=method)[name])


def test_the_numpyro_model_is_the_priors_times_the_dense_likelihood(rays):
    at = TRUTH | {"b_high": 0.1}
    expected = dense_law(**TRUTH).logpdf(rays.phase.T).sum() + sum(PRIORS[name].log_prob(at[name]) for name in at)
    assert log_density(inference.phase_model, (PAPER, PRIORS, rays), {}, at)[0] == pytest.approx(
        float(expected), abs=0.05
    )


def test_nuts_recovers_the_variances_and_b(nuts):
    assert inference.convergence(nuts).converged
    for name, true in TRUTH.items():
        low, high = np.quantile(nuts["posterior"][name], [0.005, 0.995])
        assert true / 3 < low < true < high < 3 * true


def test_many_rays_pin_the_variances_and_b_down():
    found = inference.fit_laplace(PAPER, PRIORS, dense_rays(2000, seed=4)).params()
    assert {name: found[name] for name in TRUTH} == pytest.approx(TRUTH, rel=0.06)


def test_the_quick_fit_has_the_mode_and_curvature_of_the_dense_posterior(start, rays):
    def energy(logs):
        log_prior = stats.norm([-2.0, 1.0, 0.0], [1.5, 1.5, 0.5]).logpdf(logs).sum()
        return -log_prior - dense_law(*np.exp(logs)).logpdf(rays.phase.T).sum()

    mode = optimize.minimize(energy, np.log(list(TRUTH.values()))).x
    hessian = optimize.approx_fprime(mode, lambda at: optimize.approx_fprime(at, energy, 1e-3), 1e-3)
    sd = np.sqrt(np.diag(np.linalg.inv(hessian)))
    assert (np.abs(start.mode[:3] - mode) < 0.25 * sd).all()
    np.testing.assert_allclose(np.linalg.norm(start.scale, axis=1), [*sd, 0.2], rtol=0.2)


def test_without_rays_the_quick_fit_is_the_prior_wherever_that_lies():
    priors = {"far": dist.Normal(3000.0, 40.0), "tight": dist.LogNormal(-9.0, 0.01), "wide": dist.Normal(1.0, 200.0)}
    found = inference.fit_laplace(PAPER, priors | {"after": lambda earlier: dist.Normal(earlier["far"], 30.0)}, None)
    sd = np.array([40, 0.01, 200, 50])
    assert (np.abs(found.mode - [3000, -9, 1, 3000]) < 0.05 * sd).all()
    np.testing.assert_allclose(np.linalg.norm(found.scale, axis=1), sd, rtol=0.03)


def test_nuts_matches_quadrature_of_the_dense_posterior(nuts, rays):
    grid = np.log(list(TRUTH.values())) + list(itertools.product(*(np.linspace(-r, r, 11) for r in (0.7, 0.25, 1.2))))
    log_prior = stats.norm([-2.0, 1.0, 0.0], [1.5, 1.5, 0.5]).logpdf(grid).sum(axis=1)
    log_weight = log_prior + [dense_law(*np.exp(point)).logpdf(rays.phase.T).sum() for point in grid]
    weight = np.exp(log_weight - logsumexp(log_weight))
    for name, values in zip(TRUTH, np.exp(grid).T, strict=True):
        mean, draws = weight @ values, nuts["posterior"][name]
        sd = np.sqrt(weight @ (values - mean) ** 2)
        assert float(draws.mean()) == pytest.approx(mean, abs=4 * monte_carlo_error(nuts, name, "mean"))
        assert float(draws.std()) == pytest.approx(sd, abs=4 * monte_carlo_error(nuts, name, "sd"))


@pytest.mark.parametrize(("method", "statistic"), [("mean", np.mean), ("sd", np.std)])
def test_nuts_and_pmmh_agree_within_monte_carlo_error(nuts, pmmh, method, statistic):
    assert inference.convergence(pmmh).ess > 200
    assert pmmh.attrs["log_likelihood_variance"] <= 1
    for name in nuts["posterior"].data_vars:
        error = np.hypot(*(monte_carlo_error(fitted, name, method) for fitted in (nuts, pmmh)))
        one, other = (statistic(fitted["posterior"][name].to_numpy()) for fitted in (nuts, pmmh))
        assert abs(one - other) < 4 * error


def test_the_log_likelihood_sums_a_rays_stretches(nuts, rays):
    draw = nuts["posterior"].to_dataset().isel(chain=1, draw=7)
    by_stretch = dense_law(*(float(draw[name]) for name in TRUTH)).logpdf(rays.phase.T)
    stored = nuts["log_likelihood"]["phase"].isel(chain=1, draw=7)
    np.testing.assert_allclose(stored, by_stretch.reshape(-1, 2).sum(axis=1), rtol=1e-4)


def test_every_route_gives_the_same_groups(nuts, pmmh, rays, start):
    quick = inference.sample_laplace(PAPER, PRIORS, rays, start=start, ray_ids=RAY_IDS)
    groups = {"prior", "posterior", "sample_stats", "posterior_predictive", "observed_data", "log_likelihood"}
    for fitted in (nuts, pmmh, quick):
        assert groups <= set(fitted.children)
        assert fitted["log_likelihood"].sizes["ray"] == RAYS // 2
        # In posterior standard deviations, since the Gaussian about the mode misses the posterior's skew.
        for name, draws in nuts["posterior"].data_vars.items():
            assert abs(inference.median_params(fitted)[name] - draws.median()) < 0.5 * draws.std(), name


def test_the_seed_fixes_the_draws(rays, start):
    first, again, other = (
        inference.fit_nuts(PAPER, PRIORS, rays, start=start, draws=10, warmup=20, seed=seed) for seed in (3, 3, 4)
    )
    xr.testing.assert_identical(first, again)
    assert not first["posterior"].equals(other["posterior"])


def test_only_the_unidentified_parameter_stays_at_its_prior(nuts):
    table = inference.prior_shift(nuts)
    assert table["parameter"][table["stayed"]].to_numpy().tolist() == ["b_high"]
    expected = (np.log(inference.median_params(nuts)["kdp_variance"]) + 2.0) / 1.5
    assert float(table["shift"].sel(parameter="kdp_variance")) == pytest.approx(expected, abs=0.12)


@pytest.mark.parametrize("fault", ["chains apart", "chain stuck", "divergence"])
def test_a_faulty_run_has_not_converged(nuts, fault):
    faulty = nuts.copy(deep=True)
    if fault == "divergence":
        faulty["sample_stats"]["diverging"][0, 5] = True
    elif fault == "chains apart":
        faulty["posterior"]["b_low"][0] += 0.3
    else:
        faulty["posterior"]["b_low"][:] = 2.0
    assert not inference.convergence(faulty).converged


def test_chains_that_linger_in_a_tail_have_not_converged():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(2, 4000))
    for chain in draws:
        low = chain < -1.645
        chain[low] = rng.uniform(-1.6, 1.6, low.sum())
        for first in range(0, 4000, 1000):  # the lowest 5% come in four long visits
            chain[first : first + 50] = -1.7 - rng.exponential(0.3, 50)
    groups = {"posterior": xr.Dataset({"x": (("chain", "draw"), draws)}), "sample_stats": xr.Dataset()}
    verdict = inference.convergence(xr.DataTree.from_dict(groups))
    assert verdict.r_hat <= 1.01
    assert verdict.ess >= 400
    assert not verdict.converged


def test_band_checks_pass_the_true_model_and_expose_wrong_ones():
    rays, true = dense_rays(400, seed=2), FIXED | TRUTH | {"b_high": 0.0}
    right = inference.check_bands(PAPER, true, rays)
    np.testing.assert_allclose(right["coverage"], right["level"], atol=0.015)
    np.testing.assert_allclose(right["pit_density"], 1, atol=0.15)
    np.testing.assert_allclose(right["autocorrelation"], 0, atol=0.04)

    # A quarter of every variance halves the bands and leaves the forecast as it was.
    variances = {name: true[name] / 4 for name in ("kdp_variance", "phidp_variance", "noise_variance")}
    narrow = inference.check_bands(PAPER, true | variances | {"start_sd": 0.5, "kdp_start_sd": 0.25}, rays)
    expected = 2 * stats.norm.cdf(stats.norm.ppf(0.95) / 2) - 1
    assert float(narrow["coverage"].sel(level=0.9)) == pytest.approx(expected, abs=0.015)
    stiff = inference.check_bands(PAPER, true | {"kdp_variance": 0.003}, rays)
    assert stiff["autocorrelation"].sel(lag=1) > 0.3


def test_held_out_density_matches_the_dense_one(nuts):
    new = dense_rays(RAYS, seed=3)
    exact = dense_law(**TRUTH).logpdf(new.phase.T)
    at_truth = inference.held_out_log_density(PAPER, FIXED | TRUTH | {"b_high": 0.0}, new)
    np.testing.assert_allclose(at_truth, exact, rtol=1e-4)
    assert inference.held_out_log_density(PAPER, nuts, new).mean() == pytest.approx(exact.mean(), abs=0.3)


def test_fits_to_different_rays_are_not_compared(nuts):
    other = nuts.copy(deep=True)
    other["observed_data"]["phase"][0, 0] += 1
    with pytest.raises(ValueError, match="different rays"):
        inference.compare_models({"one": nuts, "other": other})


@pytest.mark.filterwarnings("error")
def test_a_quick_fit_is_compared_as_its_posterior_would_be(nuts, rays, start):
    # Twice too wide. Unweighted, these draws would put the estimate far below that of the sampler.
    wide = start._replace(scale=2 * start.scale)
    quick = inference.sample_laplace(PAPER, PRIORS, rays, start=wide, draws=1000, ray_ids=RAY_IDS)
    table = inference.compare_models({"nuts": nuts, "quick": quick})
    assert table["elpd"]["quick"] == pytest.approx(table["elpd"]["nuts"], abs=1)


def test_the_better_model_gets_the_weight_however_long_the_rays_are(nuts):
    fits = {"good": nuts.copy(deep=True), "poor": nuts.copy(deep=True)}
    fits["good"]["log_likelihood"]["phase"] -= 2000
    fits["poor"]["log_likelihood"]["phase"] -= 2010
    assert inference.compare_models(fits)["weight"].to_dict() == pytest.approx({"good": 1, "poor": 0}, abs=0.01)


def cliff(distance):
    """The paper's model, with a likelihood that is NaN where ``distance`` of the gate is negative."""
    return dataclasses.replace(
        PAPER, derive=lambda gate: {**PAPER.derive(gate), "c_low": jnp.where(distance(gate) < 0, jnp.nan, 0.0)}
    )


def test_the_search_steps_round_a_likelihood_that_is_not_finite_or_names_the_cause(rays, start):
    model = cliff(lambda gate: (gate.edge - gate.noise_variance) * gate.side)

    def fit(edge, side=1.0):
        return inference.fit_laplace(model, PRIORS, Rays(rays.phase, {**rays.covariates, "edge": edge, "side": side}))

    for found in (fit(2.0), fit(1.0, -1.0)):  # not finite at the centre of the priors, and just past the mode
        assert found.converged
        assert found.params() == pytest.approx(start.params(), rel=0.1, abs=0.05)
    with pytest.raises(ValueError, match=r"best value of noise_variance is (1|0.9\d),.* fix it"):
        fit(1.0)
    with pytest.raises(ValueError, match="not finite at any"):
        fit(-1.0)


def test_new_priors_compile_anew_only_if_they_differ():
    def structure(centre):
        priors = {"a": dist.Beta(2.0, 3.0), "b": lambda earlier: dist.Normal(earlier["a"] + centre), "c": centre**2}
        return jax.tree.structure(ParameterSpace(priors))

    assert structure(1.0) == structure(1.0) != structure(1.001)


def test_the_quick_fit_loads_no_sampler():
    code = "import sys, inference; inference.fit_laplace; print({'blackjax', 'arviz_stats'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "set()"


def test_the_hierarchy_tells_what_varies_between_scans_from_what_does_not():
    rng = np.random.default_rng(0)
    noise = 1.5 * np.exp(0.5 * stats.norm.ppf((np.arange(8) + 0.5) / 8))
    phases = (dense_law(0.6, variance, 2.0).rvs(96, random_state=rng).T.astype(np.float32) for variance in noise)
    scans = {f"day {day}": Rays(phase, {"gate_km": GATE_KM, "start_error": 0.0}) for day, phase in enumerate(phases)}
    fitted = inference.fit_hierarchy(PAPER, PRIORS, scans, draws=1500)
    assert inference.convergence(fitted).converged
    spread = 1.5 * fitted["spread"].to_dataset().median()  # both variances have a prior spread of 1.5 in the logarithm
    assert float(spread["noise_variance"]) == pytest.approx(0.5, rel=0.2)
    assert float(spread["kdp_variance"]) < 0.12
    np.testing.assert_allclose(fitted["scans"]["noise_variance"].median(["chain", "draw"]), noise, rtol=0.08)
    assert float(np.log(fitted["posterior"]["noise_variance"]).std()) == pytest.approx(0.5 / 8**0.5, rel=0.3)
    assert float(np.log(fitted["next_scan"]["noise_variance"]).std()) == pytest.approx(0.57, rel=0.2)
    assert inference.median_params(fitted)["kdp_variance"] == pytest.approx(0.6, rel=0.1)


@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::UserWarning")
def test_arviz_works_on_a_stored_fit(nuts, rays, tmp_path):
    import arviz as az
    import matplotlib.pyplot as plt

    nuts.to_netcdf(tmp_path / "posterior.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "posterior.nc") as stored:
        data = inference.to_arviz(stored.load())
    summary = az.summary(data, round_to=4)
    assert summary.loc["b_low", "mean"] == pytest.approx(float(nuts["posterior"]["b_low"].mean()), abs=0.01)
    assert az.plot_trace(data, var_names=["b_low"]) is not None
    plt.close("all")
    law, loo, old = dense_law(**TRUTH), az.loo(data), az.__version__.startswith("0.")
    assert (loo.elpd_loo if old else loo.elpd) == pytest.approx(law.logpdf(rays.phase.T).sum(), abs=6)
    # The mean phase of a ray's two stretches is normal, with a variance that the dense law gives.
    expected = stats.norm.cdf(rays.phase.mean(axis=0).reshape(-1, 2).mean(axis=1), scale=(law.cov.mean() / 2) ** 0.5)
    np.testing.assert_allclose(az.loo_pit(data, y="phase") if old else az.loo_pit(data)["phase"], expected, atol=0.08)
    np.testing.assert_allclose(arviz_stats.loo_pit(data)["phase"], expected, atol=0.08)
