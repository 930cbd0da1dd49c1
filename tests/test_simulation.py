from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
import xradar  # noqa: F401  (registers the accessor)
from pyproj import Geod
from scipy.special import gamma

from bayeskdp.core.errors import InputError
from bayeskdp.physics.scattering import FREQUENCY_HZ, Spectrum, rain_moments
from bayeskdp.simulation.receiver import SYSTEM_RHOHV, Echo, sample_pulses
from bayeskdp.simulation.relations import rain_relations
from bayeskdp.simulation.settings import SceneSettings, VolumeSettings, random_volume_settings
from bayeskdp.simulation.storm import simulate_pair, simulate_scene, simulate_storm
from bayeskdp.simulation.volume import simulate_volume
from bayeskdp.simulation.weather import sample_weather
from experiments.scenes import SCENES

SMALL = SceneSettings(rays=36, gates=400)


@pytest.fixture(scope="module")
def scene():
    return simulate_scene(SMALL)


def phase_residual(scene, settings):
    """Measured minus true total phase on scored gates, NaN elsewhere."""
    difference = scene.measured["sweep_0"].PHIDP - settings.offset - scene.truth.PHIDP - scene.truth.DELTA
    folded = (difference + settings.period / 2) % settings.period - settings.period / 2
    return folded.where(scene.truth.scored).values


def test_the_seed_fixes_the_scene():
    first, again, other = (simulate_storm(seed=seed, rays=8, gates=100) for seed in (1, 1, 2))
    xr.testing.assert_identical(first.measured, again.measured)
    assert not np.allclose(first.truth.KDP, other.truth.KDP)


def test_xradar_georeferences_and_netcdf_stores_the_sweep(scene, tmp_path):
    assert scene.measured.copy().xradar.georeference()["sweep_0"].x.shape == (36, 400)
    scene.measured.to_netcdf(tmp_path / "scene.nc", engine="h5netcdf")
    with xr.open_datatree(tmp_path / "scene.nc", engine="h5netcdf") as stored:
        xr.testing.assert_equal(stored["sweep_0"].PHIDP, scene.measured["sweep_0"].PHIDP)


def test_phase_and_attenuation_are_two_way_integrals(scene):
    for total, rate in (("PHIDP", "KDP"), ("PIA", "AH")):
        steps = 0.1 * (scene.truth[rate].values[:, 1:] + scene.truth[rate].values[:, :-1])
        np.testing.assert_allclose(np.diff(scene.truth[total]), steps, atol=1e-4)


@pytest.mark.parametrize("name", SCENES)
def test_measurements_scatter_around_the_truth(name):
    settings = replace(SCENES[name], rays=24, blocked_sector=None)
    scene = simulate_scene(settings)
    sweep, truth = scene.measured["sweep_0"], scene.truth
    residual = phase_residual(scene, settings)
    assert abs(np.nanmean(residual)) < 0.15
    assert 0.7 < np.nanstd(residual) < 4
    assert sweep.PHIDP.min() >= 0
    assert sweep.PHIDP.max() <= settings.period
    z_error = (sweep.DBZH + truth.PIA - truth.DBZH).where(truth.scored)
    assert float(z_error.mean()) == pytest.approx(settings.z_bias_db, abs=0.5)


def test_dry_gates_hold_pure_noise(scene):
    dry = (scene.truth.DBZH.isnull() & (scene.truth.range > 20e3)).values
    sweep = scene.measured["sweep_0"]
    assert dry.sum() > 200
    assert sweep.PHIDP.values[dry].std() == pytest.approx(360 / np.sqrt(12), rel=0.1)
    assert np.median(sweep.RHOHV.values[dry]) < 0.2


def test_phase_noise_matches_the_variance_of_independent_pulses():
    settings = SceneSettings(pulses=100, pulse_correlation=0.0)
    power, rhohv = np.full((20, 500), 1e6), 0.97
    dwell = sample_pulses(np.random.default_rng(0), Echo(power, power, power * rhohv / SYSTEM_RHOHV + 0j), settings)
    assert np.angle(dwell.covariance).var() == pytest.approx((1 - rhohv**2) / (200 * rhohv**2), rel=0.05)


@pytest.mark.parametrize(("smoothing", "low", "high"), [(0.0, -0.05, 0.05), (0.7, 0.2, 0.5)])
def test_range_smoothing_correlates_the_noise(smoothing, low, high):
    settings = replace(SMALL, range_smoothing_gates=smoothing)
    residual = phase_residual(simulate_scene(settings), settings)
    assert low < np.nanmean(residual[:, 1:] * residual[:, :-1]) / np.nanvar(residual) < high


def test_blockage_lowers_reflectivity_in_its_sector_only(scene):
    blocked = simulate_scene(replace(SMALL, blocked_sector=(340.0, 20.0), blockage_db=6.0))
    loss = (scene.measured["sweep_0"].DBZH - blocked.measured["sweep_0"].DBZH).where(blocked.truth.scored)
    expected = np.where((loss.azimuth > 340) | (loss.azimuth < 20), 6, 0)
    np.testing.assert_allclose(loss.median("range"), expected, atol=0.1)


def test_hail_adds_reflectivity_but_no_kdp(scene):
    hail = simulate_scene(replace(SMALL, hail_dbz=62.0)).truth
    xr.testing.assert_equal(hail.KDP, scene.truth.KDP)
    assert (hail.DBZH - scene.truth.DBZH).max() > 6


def test_upright_ice_has_negative_kdp_at_low_reflectivity(scene):
    ice = simulate_scene(replace(SMALL, elevation=5.0, ice_height_km=1.5, ice_kdp=-0.5)).truth
    aloft = ice.sel(range=slice(22e3, None))
    assert scene.truth.KDP.min() > -1e-6
    assert aloft.KDP.min() < -0.3
    assert aloft.DBZH.max() < 40


def test_the_weather_at_a_point_does_not_depend_on_the_other_points():
    east = np.linspace(-60, 60, 2000)
    whole = sample_weather(SMALL, east, 0.5 * east, 0 * east)
    part = sample_weather(SMALL, east[500:700], 0.5 * east[500:700], 0 * east[500:700])
    assert part.zh.max() > 0
    np.testing.assert_allclose(part.zh, whole.zh[500:700])


def test_the_pair_stands_59_km_apart():
    first, second = (scene.measured for scene in simulate_pair(rays=4, gates=10))
    sites = [float(tree[name]) for tree in (first, second) for name in ("longitude", "latitude")]
    assert Geod(ellps="WGS84").inv(*sites)[2] == pytest.approx(59e3)
    assert first.frequency.item() > 3 * second.frequency.item()


def test_small_drops_give_the_rayleigh_reflectivity():
    intercept, diameter, shape = 8000.0, 1.0, 3.0
    rain = rain_moments(Spectrum(*np.array([[intercept], [diameter], [shape]])), "S", 10.0)
    sixth_moment = intercept * 6 / 4**4 * gamma(7 + shape) / gamma(4 + shape) * diameter**7 / (4 + shape) ** 3
    assert rain.zh.item() == pytest.approx(sixth_moment, rel=0.04)


@pytest.mark.parametrize("band", "SCX")
def test_rain_relations_agree_with_a_published_one(band):
    kdp = np.array([FREQUENCY_HZ[band] / 5e9])
    published = 129 * (kdp / (FREQUENCY_HZ[band] / 1e9)) ** 0.85  # wradlib.trafo.kdp_to_r
    assert rain_relations(band).rain_rate_from_kdp(kdp) == pytest.approx(published, rel=0.25)


@pytest.mark.parametrize(
    "setting", [{"band": "K"}, {"weather": "fog"}, {"rays": 0}, {"gates": 1}, {"gate_m": np.nan}, {"seed": -1}]
)
def test_an_impossible_setting_is_named(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        simulate_storm(**setting)


def test_flatter_drops_and_higher_frequencies_give_more_kdp():
    drops = Spectrum(*np.array([[8000.0], [1.5], [3.0]]))
    kdp = [rain_moments(drops, "S", 10.0, shapes).kdp.item() for shapes in ("rounder", "thurai", "linear")]
    assert kdp[0] == pytest.approx(0.9 * kdp[1], rel=0.02)  # Kdp is proportional to one minus the axis ratio
    assert kdp[2] > 1.1 * kdp[1]
    assert rain_moments(drops, "S", 10.0, frequency_hz=2.9e9).kdp.item() == pytest.approx(kdp[1] * 29 / 28, rel=0.005)


def test_a_volume_has_a_bright_band_below_its_freezing_level_and_no_zdr_overhead():
    settings = VolumeSettings(weather="stratiform", rays=36, elevations=(7.0, 90.0), zdr_bias_db=0.4)
    measured, truth = simulate_volume(settings)
    slant, truth_slant = measured["sweep_0"].ds, truth.isel(sweep=0)
    height = 0.1 + slant.range / 1e3 * np.sin(np.radians(7))
    rain, melting, ice = (kind == truth_slant.CLASS for kind in (1, 3, 4))
    assert height.where(rain).max() < height.where(melting).median() < 3 < height.where(ice).median()
    assert slant.RHOHV.where(melting).median() < 0.96 < slant.RHOHV.where(rain).median()
    alpha = [
        float(truth_slant.AH.where(kind).sum() / truth_slant.KDP.where(kind).sum()) for kind in (ice, rain, melting)
    ]
    assert alpha == sorted(alpha)
    overhead = measured["sweep_1"].ZDR.where(truth.scored.values[1])
    assert float(overhead.mean()) == pytest.approx(0.4, abs=0.05)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_random_volume_measures_its_truth_less_its_losses(seed):
    settings = replace(random_volume_settings(seed), rays=18, blocked_sector=(0.0, 90.0))
    measured, truth = simulate_volume(settings)
    assert truth.BLOCKAGE[0].max() == pytest.approx(settings.blockage_db)
    assert truth.BLOCKAGE[-1].max() < 0.01
    sweep, truth = measured["sweep_0"].ds, truth.isel(sweep=0, drop=True)
    z_error = (sweep.DBZH + truth.PIA + truth.BLOCKAGE - truth.DBZH).where(truth.scored)
    zdr_error = (sweep.ZDR + truth.PIDA - truth.ZDR).where(truth.scored)
    assert float(z_error.mean()) == pytest.approx(truth.z_bias, abs=0.3)
    assert float(zdr_error.mean()) == pytest.approx(truth.zdr_bias, abs=0.05)
