"""`fit` as a user meets it, with the two-state paper model, which compiles in seconds."""

import dataclasses
import gc
import json
import re
import warnings
import weakref

import arviz_stats
import jax
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpyro import distributions as dist

import bayeskdp
from bayeskdp import InputError, RadarWarning
from bayeskdp.fitting.prior_changes import changed_priors, without_retired
from bayeskdp.models.radar_model import built_in, held_in_quick_fit
from statespace.parameters import PAPER_PARAMETERS

NOISE_SD = 2.0  # degrees
NAME = '<script>alert("radar")</script>'
QUICK = {"model": "paper", "route": "quick", "band": "X"}


def scan(seed=0, rain=1.0):
    """One cell of rain on each of 24 rays, under white noise."""
    rng, range_km = np.random.default_rng(seed), 0.25 * np.arange(1, 151)
    kdp = rain * rng.uniform(1, 2, (24, 1)) * np.exp(-0.5 * ((range_km - rng.uniform(17, 25, (24, 1))) / 4) ** 2)
    phase = 40 + 2 * 0.25 * kdp.cumsum(axis=1) + rng.normal(0, NOISE_SD, kdp.shape)
    even = np.ones_like(phase)
    sweep = bayeskdp.sweep_from_arrays(phase, range_km, reflectivity=35 * even, rhohv=0.99 * even)
    return sweep.assign_attrs(instrument_name=NAME)


@pytest.fixture(scope="module")
def quick():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RadarWarning)
        return bayeskdp.fit(scan(), **QUICK)


@pytest.fixture(scope="module")
def short_run(tmp_path_factory):
    """NUTS with changed priors, stopped far too early, and saved."""
    stages, folder = [], tmp_path_factory.mktemp("fit") / "new"
    priors = {"b_low": 0.4, "start_sd": dist.Uniform(3.0, 4.0)}
    with pytest.warns(RadarWarning, match="did not converge"):
        fitted = bayeskdp.fit(
            scan(), model="paper", band="X", priors=priors, draws=20, progress=lambda *call: stages.append(call)
        )
    fitted.save(folder)
    return fitted, folder, stages


def test_the_quick_route_learns_the_noise_and_says_the_fit_is_sound(quick):
    assert quick.params.values["noise_variance"] == pytest.approx(NOISE_SD**2, rel=0.1)
    assert quick.verdict.startswith("The fit is sound")
    assert "\n" not in quick.verdict
    # Kdp never reaches the break, so the upper branch is not seen.
    assert "b_high" in quick.params.fit["stayed_at_prior"]
    assert "noise_variance" not in quick.params.fit["stayed_at_prior"]


def test_the_quick_route_gives_what_estimate_fits_by_itself(quick):
    own = json.loads(bayeskdp.estimate(scan(), band="X", model="paper").attrs["bayeskdp_parameters"])
    assert (own["parameters"], own["widening"]) == (quick.params.values, quick.params.widening)


def test_priors_can_be_changed_and_fixed(short_run):
    fitted = short_run[0]
    assert fitted.params.values["b_low"] == 0.4
    assert "b_low" not in fitted.posterior["posterior"].data_vars
    draws = fitted.posterior["posterior"]["start_sd"].to_numpy()
    assert 3 < draws.min() < draws.max() < 4


def test_the_quick_route_holds_the_usual_values_unless_the_user_gives_a_prior():
    guided, mine = built_in("guided"), dist.LogNormal(0.0, 1.0)
    freed, *others = held = held_in_quick_fit(guided, "X")
    priors = changed_priors(guided, "X", {freed: mine}, quick=True)
    assert priors[freed] is mine
    assert all(priors[name] == held[name] for name in others)
    assert all(callable(changed_priors(guided, "X")[name]) for name in held)


def test_a_retired_prior_is_dropped_with_a_warning():
    with pytest.warns(RadarWarning, match="no longer has hail_wander"):
        assert without_retired(built_in("guided"), {"hail_wander": 0.3, "noise_sd": 2.0}) == {"noise_sd": 2.0}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"priors": {"noise_varience": 2.0}}, "'noise_varience'.*did you mean 'noise_variance'"),
        ({"priors": {"noise_variance": -1.0}}, "noise_variance must be above 0"),
        ({"priors": {"noise_variance": "small"}}, "noise_variance must be a number"),
        ({"priors": {"noise_variance": dist.Normal(2.0, 1.0)}}, "prior of noise_variance reaches from -inf"),
        ({"priors": {"b_low": dist.Normal(np.zeros(2), 1.0)}}, "prior of b_low must be .* of one value"),
        ({"priors": {"b_low": dist.Poisson(1.0)}}, "prior of b_low must be .* continuous"),
        ({"priors": {"b_low": lambda earlier: dist.Normal(earlier["c_high"])}}, "b_low needs 'c_high'"),
        ({"priors": dict.fromkeys(PAPER_PARAMETERS, 1.0)}, "nothing to fit"),
        ({"route": "gibbs"}, "route must be one of"),
        ({"draws": 0}, "draws must be a whole number"),
    ],
)
def test_a_wrong_argument_is_named(options, message):
    with pytest.raises(InputError, match=message):
        bayeskdp.fit(scan(), **QUICK | options)


@pytest.mark.parametrize(("data", "message"), [([], "no scan"), ("a.nc", "a.nc"), ([3], "int")])
def test_what_is_not_a_scan_is_refused(data, message):
    with pytest.raises(InputError, match=message):
        bayeskdp.fit(data, **QUICK)


def test_many_scans_pass_through_one_at_a_time():
    made, alive = [], []

    def scans():
        for seed in range(5):
            gc.collect()
            alive.append(sum(reference() is not None for reference in made))
            sweep = scan(seed)
            made.append(weakref.ref(sweep["PHIDP"].data))
            yield sweep

    fitted = bayeskdp.fit(scans(), **QUICK, draws=20)
    assert max(alive) <= 2
    assert fitted.params.fit["sweeps"] == 5
    assert {label.split(":")[0] for label in fitted.posterior["log_likelihood"]["ray"].to_numpy()} == set("01234")
    assert fitted.params.values["noise_variance"] == pytest.approx(NOISE_SD**2, rel=0.05)


def test_too_little_rain_and_an_unknown_band_are_reported(tmp_path):
    with pytest.warns(RadarWarning) as caught:
        fitted = bayeskdp.fit(scan(rain=0), model="paper")
    fitted.save(tmp_path)
    for words in ("too little rain", "band is not in the file"):
        assert any(words in str(warning.message) for warning in caught)
        assert words in fitted.verdict
        assert words in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert fitted.params.fit["prior_only"]
    assert set(fitted.params.fit["stayed_at_prior"]) == set(fitted.posterior["posterior"].data_vars)


def test_a_fit_that_did_not_converge_says_so_everywhere(short_run):
    fitted, folder, _ = short_run
    record = json.loads((folder / "radar.json").read_text(encoding="utf-8"))["fit"]
    assert record["converged"] is False
    assert record["ess"] == int(arviz_stats.ess(fitted.posterior).to_dataset().to_dataarray().min())
    assert "did not converge" in fitted.verdict.splitlines()[0]
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert page.index("did not converge") < page.index("<h2>")
    with pytest.warns(RadarWarning, match="did not converge"):
        bayeskdp.estimate(scan(), folder, band="X")


def test_a_noisy_particle_likelihood_is_not_met_with_more_draws(short_run):
    fitted = short_run[0]
    assert "--draws" in fitted.verdict
    noisy = fitted.posterior.copy()
    noisy.attrs = fitted.posterior.attrs | {"log_likelihood_variance": 98.0}
    verdict = bayeskdp.Fit(fitted.params, noisy).verdict
    assert "variance of 98" in verdict
    assert "--draws" not in verdict


def test_bands_of_the_wrong_width_are_reported():
    with pytest.warns(RadarWarning, match="too wide|correlated"):
        fitted = bayeskdp.fit(scan(), **QUICK, draws=20, priors={"noise_variance": dist.Uniform(40.0, 50.0)})
    assert fitted.verdict.startswith("Use this fit with care")
    assert "too wide" in fitted.verdict


def test_progress_rises_to_one(short_run):
    shares = [share for stage, share in short_run[2] if stage == "Sampling"]
    assert shares == sorted(shares)
    assert shares[0] < 0.5 < shares[-1] == 1


def test_the_saved_files_read_back_whole(short_run):
    fitted, folder, _ = short_run
    assert sorted(path.name for path in folder.iterdir()) == ["posterior.nc", "radar.json", "report.html"]
    assert bayeskdp.load_params(folder) == fitted.params
    with xr.open_datatree(folder / "posterior.nc") as stored:
        xr.testing.assert_equal(stored.load(), fitted.posterior)
    assert stored.attrs["bayeskdp_format_version"] == 1
    assert stored["posterior"]["noise_variance"].attrs["units"] == "°²"


def test_the_report_escapes_the_radars_name_and_needs_no_other_file(short_run):
    page = (short_run[1] / "report.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(" in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}


def test_saving_leaves_matplotlib_as_it_was(short_run, tmp_path):
    before = dict(matplotlib.rcParams), plt.get_fignums()
    short_run[0].save(tmp_path)
    assert (dict(matplotlib.rcParams), plt.get_fignums()) == before


def test_a_failed_save_replaces_nothing(quick, tmp_path):
    (tmp_path / "radar.json").write_text("old")
    (tmp_path / "report.html").mkdir()
    with pytest.raises(InputError, match=r"report\.html"):
        quick.save(tmp_path)
    assert (tmp_path / "radar.json").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_parameters_of_another_band_are_named(quick):
    with pytest.warns(RadarWarning, match="for S band, but this radar is X band"):
        bayeskdp.estimate(scan(), dataclasses.replace(quick.params, band="S"), band="X")


def test_select_rays_gives_the_stretches_that_fit_uses(quick):
    rays = bayeskdp.select_rays(scan(), model="paper", band="X", count=10)
    np.testing.assert_array_equal(rays.phase, quick.posterior["observed_data"]["phase"][:, :10])
    assert all(np.shape(values)[-1] == 10 for values in jax.tree.leaves(rays))
