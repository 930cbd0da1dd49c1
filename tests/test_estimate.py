"""`estimate` against simulated truth, and what it promises about its output."""

import dataclasses
import json

import dask
import jax
import numpy as np
import pytest
import xarray as xr

import bayeskdp
import statespace
from bayeskdp import InputError, RadarWarning
from bayeskdp.quality.control import Flag
from bayeskdp.validation.metrics import score_against_truth


@pytest.fixture(scope="module")
def sweep(storm):
    return storm.measured["sweep_0"].to_dataset()


@pytest.fixture(scope="module")
def result(storm, storm_params):
    return bayeskdp.estimate(storm.measured, storm_params)["sweep_0"].to_dataset()


def relative_change(new, old, where):
    return float(np.sqrt(((new - old).where(where) ** 2).mean() / (old.where(where) ** 2).mean()))


def test_it_beats_a_window_filter(storm, result):
    scores = score_against_truth(result, storm.truth)
    window = bayeskdp.estimate(storm.measured, method="moving-average")["sweep_0"].to_dataset()
    window_scores = score_against_truth(window, storm.truth)
    assert scores["kdp_rmse"] < 0.6 * window_scores["kdp_rmse"]
    assert scores["pia_rmse"] < window_scores["pia_rmse"]
    assert scores["estimated"] > 0.98
    assert "KDP_SD" not in window


def test_particles_agree_with_kalman_and_are_seeded(storm_params, sweep):
    rays = sweep.isel(azimuth=slice(32))
    kalman = bayeskdp.estimate(rays, storm_params)
    first, again, other = (bayeskdp.estimate(rays, storm_params, method="particle", seed=seed) for seed in (0, 0, 1))
    assert float((abs(first.KDP_EST - kalman.KDP_EST) / kalman.KDP_SD).median()) < 0.25
    assert float((first.KDP_SD / kalman.KDP_SD).median()) == pytest.approx(1, abs=0.1)
    assert first.KDP_EST.equals(again.KDP_EST)
    assert not first.KDP_EST.equals(other.KDP_EST)


def test_the_input_is_kept_and_the_run_is_recorded(storm, storm_params, sweep):
    before = storm.measured.copy(deep=True)
    tree = bayeskdp.estimate(storm.measured, storm_params)
    xr.testing.assert_identical(storm.measured, before)
    assert all(tree["sweep_0"][name].identical(sweep[name]) for name in sweep.data_vars)
    assert json.loads(tree.attrs["bayeskdp_parameters"])["parameters"] == storm_params.values
    assert tree.attrs["bayeskdp_version"] == bayeskdp.__version__
    assert tree["sweep_0"]["KDP_SD"].attrs["standard_name"] == "radar_specific_differential_phase_hv standard_error"


def test_attenuation_only_adds_and_only_grows(result):
    assert float(result.PIA.max()) > 5
    assert (result.PIA.diff("range") >= 0).all()
    assert ((result.PIA_LOWER <= result.PIA) & (result.PIA <= result.PIA_UPPER)).all()
    assert not (result.DBZH_CORR < result.DBZH).any()
    assert not (result.ZDR_CORR < result.ZDR).any()


def test_a_bias_in_reflectivity_changes_almost_nothing(sweep, storm_params, result):
    biased = bayeskdp.estimate(sweep.assign(DBZH=sweep.DBZH + 5), storm_params)
    # Not quite nothing: the phase cannot tell a dB or two of bias from large drops, and the chance of hail follows Z.
    assert relative_change(biased.KDP_EST, result.KDP_EST, result.DBZH > 30) < 0.02


def test_the_level_sets_the_band(storm, storm_params, result):
    half = bayeskdp.estimate(storm.measured, storm_params, level=0.5)["sweep_0"].to_dataset()
    assert half.KDP_EST.equals(result.KDP_EST)
    ratio = (half.PHIDP_UPPER - half.PHIDP_LOWER) / (result.PHIDP_UPPER - result.PHIDP_LOWER)
    assert float(ratio.median()) == pytest.approx(0.6745 / 1.6449, rel=0.01)


def test_the_freezing_level_bounds_negative_kdp_and_attenuation(sweep, storm_params):
    warm = bayeskdp.estimate(sweep, storm_params, freezing_level_km=5.0)
    assert float(warm.KDP_LOWER.min()) >= 0
    assert float(bayeskdp.estimate(sweep, storm_params, freezing_level_km=-1.0).PIA.max()) < 0.001


def test_rays_packed_end_to_end_come_out_as_each_alone(storm, storm_params, result):
    def derive(known):
        return statespace.GUIDED.derive(known)

    alone = bayeskdp.RadarModel("alone", dataclasses.replace(statespace.GUIDED, derive=derive), {}, base="guided")
    unpacked = bayeskdp.estimate(storm.measured, dataclasses.replace(storm_params, model="alone"), model=alone)[
        "sweep_0"
    ]
    assert unpacked.KDP_EST.isnull().equals(result.KDP_EST.isnull())
    for name in ("KDP", "PHIDP"):
        assert float((abs(unpacked[f"{name}_EST"] - result[f"{name}_EST"]) / result[f"{name}_SD"]).max()) < 0.01


def test_a_misspelt_covariate_is_named_and_not_taken_for_zero(sweep, storm_params):
    rays, _ = bayeskdp.clean_rays(sweep)
    rays.covariates["ice_kpd"] = rays.covariates.pop("ice_kdp")
    with pytest.raises(AttributeError, match="ice_kdp"):
        statespace.kalman_log_likelihood(statespace.GUIDED, storm_params.values, rays)


def test_the_phase_model_takes_nothing_from_z_or_zdr_and_stands_in_without_z(storm, sweep):
    with pytest.warns(RadarWarning, match="no reflectivity"):
        params = bayeskdp.fit(sweep.drop_vars("DBZH"), route="quick", band="X").params
    assert params.model == "phase"
    plain = bayeskdp.estimate(sweep, params)
    # Z and Zdr may still rule a gate out as weather, and that is all.
    changed = bayeskdp.estimate(sweep.assign(DBZH=sweep.DBZH * 0.5 + 20, ZDR=0.5 * sweep.ZDR), params)
    assert float((changed.KDP_EST.notnull() != plain.KDP_EST.notnull()).mean()) < 0.02
    assert relative_change(changed.KDP_EST, plain.KDP_EST, changed.KDP_EST.notnull()) < 0.01
    window = bayeskdp.estimate(sweep, method="iterative", band="X")
    scores = score_against_truth(plain, storm.truth)
    assert scores["kdp_rmse"] < score_against_truth(window, storm.truth)["kdp_rmse"]


@pytest.mark.parametrize(("moment", "message"), [("ZDR", "no Zdr"), ("RHOHV", "no RHOHV")])
def test_a_missing_moment_is_reported(storm, sweep, storm_params, result, moment, message):
    with pytest.warns(RadarWarning, match=message):
        poorer = bayeskdp.estimate(sweep.drop_vars(moment), storm_params)
    assert message in poorer.attrs["bayeskdp_notes"]
    assert relative_change(poorer.KDP_EST, result.KDP_EST, storm.truth.scored.values > 0) < 0.4


def test_sweeps_without_phase_pass_through_and_gate_lengths_may_differ(storm, sweep, storm_params, result):
    tree = storm.measured.copy()
    tree["sweep_1"] = sweep.drop_vars("PHIDP")
    tree["sweep_2"] = sweep.isel(range=slice(None, None, 2))
    with pytest.warns(RadarWarning, match="sweep_1"):
        volume = bayeskdp.estimate(tree, storm_params)
    assert "KDP_EST" not in volume["sweep_1"]
    coarse = volume["sweep_2"].to_dataset()
    assert relative_change(coarse.KDP_EST, result.KDP_EST.sel(range=coarse.range), coarse.DBZH > 30) < 0.25


def test_dask_input_stays_lazy(sweep, storm_params):
    def refuse(*args, **kwargs):
        raise AssertionError("computed too early")

    with dask.config.set(scheduler=refuse):
        lazy = bayeskdp.estimate(sweep.chunk(azimuth=20), storm_params)
    assert lazy.KDP_EST.chunks
    xr.testing.assert_equal(lazy.compute(), bayeskdp.estimate(sweep, storm_params))


def test_a_dry_scan_has_no_kdp(sweep):
    rng = np.random.default_rng(0)
    dry = sweep.assign(
        PHIDP=sweep.PHIDP.copy(data=rng.uniform(0, 360, sweep.PHIDP.shape)),
        RHOHV=sweep.RHOHV.copy(data=rng.uniform(0, 0.8, sweep.PHIDP.shape)),
    )
    with pytest.warns(RadarWarning, match="too little rain"):
        result = bayeskdp.estimate(dry, band="X")
    assert result.KDP_EST.isnull().all()
    assert (result.KDP_FLAG & Flag.NO_ESTIMATE).all()
    assert (result.PIA == 0).all()


def test_an_instrument_ramp_gives_no_false_kdp(sweep, storm_params):
    rng = np.random.default_rng(0)
    ramp = 140 - 80 * np.exp(-sweep.range.values / 1800) + rng.normal(0, 2, sweep.PHIDP.shape)
    drizzle = sweep.assign(PHIDP=sweep.PHIDP.copy(data=ramp), DBZH=sweep.DBZH.copy(data=rng.normal(18, 1, ramp.shape)))
    result = bayeskdp.estimate(
        drizzle.assign(RHOHV=sweep.RHOHV.copy(data=rng.normal(0.98, 0.003, ramp.shape))), storm_params
    )
    assert float(abs(result.KDP_EST).max()) < 0.3


def test_zdr_that_the_radar_has_corrected_invents_no_backscatter(storm, sweep, storm_params, result):
    corrected = bayeskdp.estimate(sweep.assign(ZDR=result.ZDR_CORR.assign_attrs(sweep.ZDR.attrs)), storm_params)
    behind = (storm.truth.scored.values > 0) & (storm.truth.PHIDP.values > 40)
    assert behind.sum() > 200
    assert abs(np.nanmean((corrected.DELTA_EST.values - storm.truth.DELTA.values)[behind])) < 1


@pytest.mark.parametrize(("change", "worse"), [("corrected", 1.4), ("thresholded", 1.4), ("holed", 2.0)])
def test_reflectivity_as_radars_process_it_still_guides(storm, sweep, storm_params, result, change, worse):
    dbz = {
        "corrected": sweep.DBZH + storm.truth.PIA.values,
        "thresholded": sweep.DBZH.where(sweep.DBZH > 18),
        "holed": sweep.DBZH.where(xr.DataArray(np.arange(sweep.sizes["range"]) % 80 > 9, dims="range")),
    }[change]
    changed = score_against_truth(bayeskdp.estimate(sweep.assign(DBZH=dbz), storm_params), storm.truth)
    assert changed["kdp_rmse"] < worse * score_against_truth(result, storm.truth)["kdp_rmse"]


def test_a_second_run_leaves_no_stale_band(result):
    again = bayeskdp.estimate(result, method="moving-average", band="X")
    assert "KDP_LOWER" not in again
    assert "bayeskdp_parameters" not in again.attrs


def test_float32_holds_over_two_thousand_gates(storm_params):
    scene = bayeskdp.simulate_storm(seed=1, rays=4, gates=2000, gate_m=40.0)
    rays, _ = bayeskdp.clean_rays(scene.measured)
    used = np.isfinite(rays.phase)
    single = jax.device_get(statespace.kalman_marginals(statespace.GUIDED, storm_params.values, rays))
    with jax.enable_x64():
        wide = jax.tree.map(lambda x: np.asarray(x, np.float64), rays)
        double = jax.device_get(statespace.kalman_marginals(statespace.GUIDED, storm_params.values, wide))
    assert double.kdp.mean.dtype == np.float64
    for low, high in zip(single[:2], double[:2], strict=True):
        assert np.abs((low.mean - high.mean) / high.sd)[used].max() < 0.05
        assert np.abs(low.sd / high.sd - 1)[used].max() < 0.05


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"method": "magic"}, "method must be one of"),
        ({"level": 90}, "level must be"),
        ({"band": "K"}, "band must be"),
        ({"sweep": 4}, "sweep"),
        ({"model": "phase"}, "parameters are for the guided model"),
        ({"freezing_level_km": 3000}, "in km"),
        ({"particles": 0}, "particles must be"),
        ({"rain_rate": True, "method": "iterative"}, "posterior draws"),
    ],
)
def test_a_bad_argument_is_named(storm, storm_params, wrong, message):
    with pytest.raises(InputError, match=message):
        bayeskdp.estimate(storm.measured, storm_params, **wrong)


def test_an_unknown_band_is_reported_and_widens_attenuation(sweep, storm_params, result):
    with pytest.warns(RadarWarning, match="--band"):
        neutral = bayeskdp.estimate(sweep.drop_vars("frequency"), dataclasses.replace(storm_params, band=None))
    deep = result.PIA > 3
    assert ((neutral.PIA_LOWER < result.PIA) & (result.PIA < neutral.PIA_UPPER)).values[deep.values].mean() > 0.95


def test_a_second_run_keeps_the_users_own_pia(sweep):
    own = sweep.assign(PIA=sweep.DBZH * 0 + 3)
    once = bayeskdp.estimate(own, method="moving-average", attenuation=None)
    assert bayeskdp.estimate(once, method="moving-average", attenuation=None).PIA.equals(own.PIA)
    with pytest.warns(RadarWarning, match="_INPUT"):
        assert bayeskdp.estimate(once, method="moving-average").PIA_INPUT.equals(own.PIA)


def test_one_sweep_and_lazy_input_come_out_as_in_the_whole_volume(storm, sweep, storm_params):
    """The phase falls with range, which the light rain of the second sweep cannot show by itself."""
    light = 0.1 * np.minimum(sweep.range.values / 1e3, 30) + np.random.default_rng(0).normal(0, 1, sweep.PHIDP.shape)
    tree = storm.measured.copy()
    tree["sweep_0"] = sweep.assign(PHIDP=sweep.PHIDP.copy(data=-sweep.PHIDP.values)).drop_vars("ZDR")
    tree["sweep_1"] = sweep.assign(PHIDP=sweep.PHIDP * 0 - 125 - light).drop_vars("ZDR")
    with pytest.warns(RadarWarning, match="no Zdr"):
        whole, alone, lazy = (
            bayeskdp.estimate(data, storm_params, sweep=number)
            for data, number in ((tree, None), (tree, 1), (tree.chunk(azimuth=40), None))
        )
        assert float(whole["sweep_1"]["PHIDP_EST"][:, -1].median()) > 2
        for other in (alone, lazy):
            assert other["sweep_1"]["KDP_EST"].compute().equals(whole["sweep_1"]["KDP_EST"])
            assert "no Zdr" in other.attrs["bayeskdp_notes"]


def test_a_full_circle_has_no_seam_at_north(storm_params):
    sweep = bayeskdp.simulate_storm(seed=3, rays=120, gates=200, gate_m=150.0).measured["sweep_0"].to_dataset()
    plain = bayeskdp.estimate(sweep, storm_params).KDP_EST
    turned = bayeskdp.estimate(sweep.roll(azimuth=50, roll_coords=True), storm_params).KDP_EST.sortby("azimuth")
    assert float(abs(turned - plain)[[0, -1, 69, 70]].mean()) < 0.05 * float(abs(plain).mean())


def test_a_real_scan_gives_the_kdp_that_its_phase_rises_by(data_dir, storm_params):
    scan = bayeskdp.open_radar(data_dir / "real" / "example_uf_ppi.uf")
    ray = bayeskdp.estimate(scan, storm_params)["sweep_0"].to_dataset().squeeze()
    gate_km = float(ray.range.diff("range").mean()) / 1e3
    rise = float(ray.UPHIDP[-30:].median() - ray.UPHIDP[10:40].median())
    assert rise > 80
    assert 2 * gate_km * float(ray.KDP_EST[25:-15].sum()) == pytest.approx(rise, rel=0.08)
