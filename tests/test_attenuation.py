"""Attenuation on a constructed ray, whose α and PIA are known, and on simulated storms."""

import numpy as np
import pytest

import bayeskdp
from bayeskdp.physics.bands import BANDS
from bayeskdp.physics.drops import rain_table, size_index
from bayeskdp.quality.flags import Flag
from bayeskdp.rain.published import published_pia, zphi
from bayeskdp.simulation.relations import rain_relations
from bayeskdp.simulation.settings import SceneSettings
from bayeskdp.simulation.storm import simulate_scene

GATE_KM = 0.1
RANGE_KM = GATE_KM * (np.arange(400) + 0.5)
RAIN = np.ones((1, 400), bool)


def constructed(alpha, peak_dbz=50):
    """Φdp, measured Z and PIA for rain with Ah = a Z^0.78 and Kdp = Ah / α."""
    dbz = 15 + (peak_dbz - 15) * np.maximum(*(np.exp(-(((RANGE_KM - at) / 6) ** 2)) for at in (12, 28)))
    specific = 1.2e-4 * 10 ** (0.078 * dbz)
    pia = 2 * GATE_KM * (np.cumsum(specific) - specific / 2)
    return tuple(values[None].astype(np.float32) for values in (pia / alpha, dbz - pia, pia))


def run(method, phidp, dbz, rain=RAIN):
    return published_pia(method, np.diff(phidp, prepend=phidp[:, :1]), dbz, rain, BANDS["X"])


@pytest.fixture(scope="module")
def sweep(storm):
    return storm.measured["sweep_0"].to_dataset()


def error_and_cover(result, truth):
    scored = truth.scored.values > 0
    true, pia, lower, upper = (x.values[scored] for x in (truth.PIA, result.PIA, result.PIA_LOWER, result.PIA_UPPER))
    return np.sqrt(np.mean((pia - true) ** 2)), np.mean((lower <= true) & (true <= upper))


@pytest.mark.parametrize("alpha", [0.17, 0.24, 0.32])
def test_zphi_recovers_alpha_and_pia(alpha):
    phidp, dbz, pia = constructed(alpha)
    assert zphi(phidp, dbz, RAIN, BANDS["X"])[1][0] == pytest.approx(alpha, abs=0.004)
    np.testing.assert_allclose(run("zphi", phidp, dbz), pia, rtol=0.025, atol=0.03)


def test_zphi_falls_back_on_the_usual_alpha_where_the_rise_is_small():
    phidp, dbz, _ = constructed(0.17, peak_dbz=38)
    assert 1 < phidp[0, -1] < 30
    assert run("zphi", phidp, dbz)[0, -1] == pytest.approx(0.28 * phidp[0, -1], rel=0.01)


def test_linear_is_alpha_times_the_phase():
    phidp, dbz, pia = constructed(0.28)
    np.testing.assert_allclose(run("linear", phidp, dbz), pia, atol=0.01)


@pytest.mark.parametrize("method", ["linear", "zphi"])
def test_noise_does_not_add_up_and_only_rain_attenuates(method):
    phidp, dbz, _ = constructed(0.28)
    noisy = phidp + np.random.default_rng(0).normal(0, 0.5, phidp.shape)
    pia = run(method, noisy, dbz, (RANGE_KM < 20)[None])[0]
    assert (np.diff(pia) >= 0).all()
    assert pia[-1] == pytest.approx(pia[200], abs=0.01)
    assert pia[-1] == pytest.approx(0.28 * phidp[0, 199], rel=0.15)


def test_cold_rain_and_a_higher_frequency_cost_more_a_degree():
    def alpha(ghz, celsius):
        return np.exp(rain_table("S", ghz).log_alpha.at(size_index(0.0), celsius))

    # In drizzle, absorption goes as the square of the frequency and Kdp as the frequency itself.
    assert alpha(2.95, 10) / alpha(2.65, 10) == pytest.approx(2.95 / 2.65, abs=0.01)
    assert 1.7 < alpha(2.8, 0) / alpha(2.8, 30) < 2.6


@pytest.mark.parametrize("drop_shapes", ["linear", "rounder"])
def test_the_sweep_shows_its_own_alpha_through_biases_and_blockage(storm_params, drop_shapes):
    radar = {"z_bias_db": -4.0, "zdr_bias_db": 0.7, "blocked_sector": (40.0, 90.0)}
    scene = simulate_scene(SceneSettings(seed=3, rays=96, gates=256, gate_m=150.0, drop_shapes=drop_shapes, **radar))
    sweep = scene.measured["sweep_0"].to_dataset()
    error, cover = error_and_cover(bayeskdp.estimate(sweep, storm_params), scene.truth)
    assert error < 0.8 * error_and_cover(bayeskdp.estimate(sweep, storm_params, attenuation="linear"), scene.truth)[0]
    assert cover > 0.75


def test_corrected_zdr_is_the_rain_s_own_and_ah_sums_to_pia(storm, sweep, storm_params):
    result = bayeskdp.estimate(sweep, storm_params)
    behind = (storm.truth.scored.values > 0) & (storm.truth.PIA.values > 8)
    assert abs(np.nanmean((result.ZDR_CORR.values - storm.truth.ZDR.values)[behind])) < 0.2
    lower, upper = (np.nanmean(result[name].values[behind]) for name in ("ZDR_CORR_LOWER", "ZDR_CORR_UPPER"))
    assert lower < storm.truth.ZDR.values[behind].mean() < upper < lower + 1.5
    np.testing.assert_allclose(0.3 * result.AH.sum("range"), result.PIA[:, -1], rtol=0.05, atol=0.2)
    assert "already" not in result.attrs["bayeskdp_notes"]


def test_z_that_the_radar_has_corrected_is_not_corrected_twice(storm, sweep, storm_params):
    corrected = sweep.assign(DBZH=sweep.DBZH + storm.truth.PIA.values)
    with pytest.warns(bayeskdp.RadarWarning, match="corrected Z for attenuation already"):
        result = bayeskdp.estimate(corrected, storm_params)
    np.testing.assert_array_equal(result.DBZH_CORR, corrected.DBZH.astype(np.float32))
    assert error_and_cover(result, storm.truth)[1] > 0.75


def test_a_step_across_a_gap_costs_nothing_but_widens_the_upper_edge(sweep, storm_params):
    km = sweep.range / 1000
    gap = sweep[["PHIDP", "DBZH", "ZDR", "RHOHV"]].where((km < 16) | (km > 22))
    noise, *others = np.random.default_rng(0).normal(0, 2, (4, *sweep.PHIDP.shape))
    usual = {"DBZH": (25, 0.5), "ZDR": (0.5, 0.1), "RHOHV": (0.99, 0.001)}
    rain = {name: 0 * gap[name] + mean + sd * x for (name, (mean, sd)), x in zip(usual.items(), others, strict=True)}
    flat, stepped = (
        bayeskdp.estimate(sweep.assign(**rain, PHIDP=0 * gap.PHIDP + 50 + noise + step * (km > 19)), storm_params)
        for step in (0, 12)
    )
    assert float((stepped.PIA - flat.PIA)[:, -1].mean()) < 0.3
    assert float((stepped.PIA_UPPER - flat.PIA_UPPER)[:, -1].mean()) > 1.5


def test_ice_taken_for_rain_gives_a_warning_and_an_interval_that_holds(storm_params):
    ice = {"weather": "stratiform", "elevation": 4.0, "ice_height_km": 1.3, "ice_kdp": 1.2}
    measured, truth = simulate_scene(SceneSettings(band="X", seed=5, rays=96, gates=256, gate_m=150.0, **ice))
    with pytest.warns(bayeskdp.RadarWarning, match="no rain explains"):
        result = bayeskdp.estimate(measured, storm_params, freezing_level_km=4.5)["sweep_0"]
    true, scored = truth.PIA.values, truth.scored.values > 0
    assert ((result["PIA_LOWER"].values <= true) & (true <= result["PIA_UPPER"].values))[scored].mean() > 0.8


def test_zphi_s_exponent_is_the_one_that_rain_has():
    for name, band in BANDS.items():
        assert band.z_exponent == pytest.approx(rain_relations(name).ah_from_zh.exponent, abs=0.05)


def test_behind_gates_that_were_not_measured_pia_is_no_sure_zero(sweep, storm_params):
    moments = ["PHIDP", "DBZH", "ZDR", "RHOHV"]
    missing = (sweep.azimuth > 100) & (sweep.azimuth < 130)
    result = bayeskdp.estimate(sweep.assign(sweep[moments].where(~missing)), storm_params).sel(azimuth=missing)
    assert (result.KDP_FLAG & Flag.NOT_MEASURED).all()
    assert (result.PIA == 0).all() and (result.PIA_UPPER[:, -1] > 2).all()
