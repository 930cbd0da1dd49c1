"""The rain rate, its joint draws and its means over areas, against a simulated volume's truth."""

import json

import numpy as np
import pytest
import shapely
from pyproj import Geod

import bayeskdp
from bayeskdp import InputError, RadarWarning
from bayeskdp.core.sweep import Sweep
from bayeskdp.products.footprints import footprint
from bayeskdp.simulation.settings import VolumeSettings
from bayeskdp.simulation.volume import simulate_volume
from bayeskdp.solve.sharing import place_cells

EARTH = Geod(ellps="WGS84")


@pytest.fixture(scope="module")
def scene():
    """A miscalibrated radar with a blocked sector; its second sweep crosses the melting layer."""
    radar = {"z_bias_db": 3.0, "zdr_bias_db": -0.5, "blocked_sector": (200.0, 240.0), "elevations": (1.0, 8.0)}
    return simulate_volume(VolumeSettings(seed=3, rays=120, gates=256, gate_m=150.0, **radar))


@pytest.fixture(scope="module")
def result(scene, storm_params):
    return bayeskdp.estimate(scene.measured, storm_params, rain_rate=True)


def site(scene):
    return float(scene.measured["longitude"]), float(scene.measured["latitude"])


def disc(centre, km):
    return shapely.Polygon([EARTH.fwd(*centre, bearing, 1e3 * km)[:2] for bearing in range(0, 360, 3)])


def test_the_rate_beats_a_published_relation_and_its_interval_holds(scene, result):
    low, rain = result["sweep_0"], scene.truth.CLASS.values[0] == 1
    true = scene.truth.RATE.values[0][rain]
    published = 15.81 * np.maximum(low["KDP_EST"].values[rain], 0) ** 0.7992  # Py-ART's table for X band
    ours, theirs = (np.sqrt(np.nanmean((x - true) ** 2)) for x in (low["RATE_EST"].values[rain], published))
    assert ours < 0.9 * theirs
    assert 0.8 < np.mean((low["RATE_LOWER"].values[rain] <= true) & (true <= low["RATE_UPPER"].values[rain])) < 0.97


def test_snow_is_named_and_gets_no_rate_and_no_attenuation(scene, result):
    high, kind = result["sweep_1"], scene.truth.CLASS.values[1]
    assert np.mean(high["HYDROMETEOR"].values[kind > 0] == kind[kind > 0]) > 0.85
    assert np.isnan(high["RATE_EST"].values[high["HYDROMETEOR"].values == 4]).all()
    assert np.mean(np.isnan(high["RATE_EST"].values) | (high["HYDROMETEOR"].values == 3), where=kind == 3) > 0.8
    assert np.nanmean(high["AH"].values[kind == 4]) < 0.1 * np.nanmean(high["AH"].values[kind == 1])


def test_the_quantiles_of_the_draws_are_the_intervals_of_rate_and_pia(scene, storm_params, result):
    draws, low = bayeskdp.draw_posterior(scene.measured, storm_params, count=160), result["sweep_0"]
    for name, where in (("RATE", low["RATE_EST"].values > 2), ("PIA", low["PIA"].values > 2)):
        drawn, (lower, upper) = (
            draws[name].values[:, where],
            (low[f"{name}_{x}"].values[where] for x in ("LOWER", "UPPER")),
        )
        assert (drawn < lower).mean() == pytest.approx(0.05, abs=0.025)
        assert (drawn > upper).mean() == pytest.approx(0.05, abs=0.025)
    assert (draws.PIA.diff("range") > -1e-4).all()
    np.testing.assert_array_equal(bayeskdp.draw_posterior(scene.measured, storm_params, count=3).RATE, draws.RATE[:3])


def test_rays_share_a_cell_as_often_as_their_distance_implies():
    angles, rng = np.array([0.0, 359.0, 180.0]), np.random.default_rng(0)
    sweep = Sweep(np.zeros((3, 2), np.float32), np.array([57.3, 57.30001]))  # a degree is a km there
    streams = place_cells(sweep, 2000, 8, rng).streams(angles, np.arange(3), 2000)
    widths = 12.0 * np.exp(1.5 * rng.standard_normal(100_000))
    assert np.mean(streams[..., 0] == streams[..., 1]) == pytest.approx(
        0.95 * (1 - 1 / widths).clip(0).mean(), abs=0.02
    )
    assert np.mean(streams[..., 0] == streams[..., 2]) < 0.06
    assert not np.isin(streams[:, 0], streams[:, 1]).any()


@pytest.mark.parametrize(
    ("last_azimuth", "km", "seen"), [(360, 20, 1), (90, 20, 0.25), (360, 80, 0.25), (360, 0.05, 1)]
)
def test_a_footprint_has_the_area_that_geometry_gives(last_azimuth, km, seen):
    azimuth, centre = np.arange(0.5, last_azimuth), (179.9, 60.0)
    sweep = Sweep(np.zeros((azimuth.size, 160), np.float32), np.arange(0.125, 40, 0.25), azimuth=azimuth)
    polygon = shapely.transform(disc(centre, km), lambda degrees: degrees % 360)
    found = footprint(polygon, centre, sweep)
    assert found.whole_km2 == pytest.approx(np.pi * km**2, rel=0.01)
    assert found.km2.sum() / found.whole_km2 == pytest.approx(seen, abs=0.01)


def test_an_area_mean_holds_the_true_one(scene, storm_params, tmp_path):
    shapes = {"near": disc(site(scene), 12), "abroad": disc((100, -40), 5)}
    features = [
        {"type": "Feature", "properties": {"name": k}, "geometry": x.__geo_interface__} for k, x in shapes.items()
    ]
    (path := tmp_path / "areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.warns(RadarWarning, match="abroad"):
        means = bayeskdp.area_mean(scene.measured, path, storm_params, count=40, level=0.95)
    rate = scene.truth.RATE[0].sel(range=slice(0, 12_000))
    near, true = means.sel(area="near"), float(rate.weighted(rate.range).mean())
    assert near.RATE_LOWER < true < near.RATE_UPPER < 2 * near.RATE_LOWER
    assert near.SEEN > 0.9 and means.SEEN[1] == 0 and np.isnan(means.RATE_EST[1])


@pytest.mark.parametrize(
    ("areas", "message"),
    [
        (shapely.Point(7, 50), "not a polygon"),
        (shapely.box(400_000, 5_600_000, 410_000, 5_610_000), "not in degrees"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "not valid"),
        ("missing.geojson", "missing.geojson"),
        ({"type": "Polygon"}, "not GeoJSON"),
        ([], "no area"),
        (3, "not GeoJSON"),
    ],
)
def test_bad_areas_are_refused(scene, areas, message):
    with pytest.raises(InputError, match=message):
        bayeskdp.area_mean(scene.measured, areas)
