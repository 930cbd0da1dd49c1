"""Each term of the guided model earns its place: on a scene that calls for it, the result is worse without it."""

import dataclasses
from functools import cache

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import bayeskdp
from bayeskdp.simulation.settings import SceneSettings, VolumeSettings
from bayeskdp.simulation.storm import simulate_scene
from bayeskdp.simulation.volume import simulate_volume

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")

OFF = 1e-9  # most parameters must be positive
SHAPE = {"rays": 240, "gates": 256, "gate_m": 150.0}


def interval_score(result, truth, name, where):
    """The width of the 90% interval plus twenty times each miss: a proper score, so honest and sharp ones win."""
    lower, upper, true = result[f"{name}_LOWER"].values, result[f"{name}_UPPER"].values, truth[name].values
    return float(np.nanmean((upper - lower + 20 * (np.maximum(lower - true, 0) + np.maximum(true - upper, 0)))[where]))


def volume(**settings):
    measured, truth = simulate_volume(VolumeSettings(**SHAPE, **settings))
    return measured["sweep_0"].to_dataset().assign_coords(altitude=100.0), truth.isel(sweep=0)


@cache
def bright_band():
    sweep, truth = volume(seed=2, band="X", weather="stratiform", freezing_level_km=1.9, elevations=(4.0,))
    return sweep, truth, truth.CLASS.values >= 3


@cache
def sweep_of(**settings):
    measured, truth = simulate_scene(SceneSettings(**SHAPE, seed=3, **settings))
    return measured["sweep_0"].to_dataset(), truth, truth.scored.values > 0


def storm():
    return sweep_of()


def upright_ice():
    sweep, truth, scored = sweep_of(weather="stratiform", elevation=4.0, ice_height_km=1.2, ice_kdp=-0.6)
    return sweep, truth, scored & (sweep.range.values > 22e3)


def blanked_cores():
    """The signal processor has censored all the heavy rain, so Φdp rises unseen."""
    sweep, truth, scored = sweep_of(band="C")
    ring = (sweep.range > 15e3) & (sweep.range < 22e3)
    return (
        sweep.assign({name: sweep[name].where(~ring) for name in ("PHIDP", "ZDR", "RHOHV")}).assign(
            DBZH=sweep.DBZH.where(~ring, sweep.DBZH - 6)
        ),
        truth,
        scored & (sweep.range.values > 22e3),
    )


def patches(shape, rays, gates, seed=0):
    """A smooth random field of unit variance."""
    field = gaussian_filter(np.random.default_rng(seed).normal(size=shape), (rays, gates), mode="wrap")
    return field / field.std()


def resonant(rays, dip):
    """A sector with large and brief backscatter phase."""
    sweep, truth, scored = storm()
    inside = (sweep.azimuth.values < 150)[:, None] & scored
    delta = 4 * patches(scored.shape, rays, 3) * inside
    return sweep.assign(PHIDP=sweep.PHIDP + delta, RHOHV=sweep.RHOHV - dip * inside), truth, inside


# The parameter, a usual value, a scene that calls for it, the quantity, and the least loss without it.
TERMS = [
    ("ice_floor", 0.1, upright_ice, "KDP", 1.02),
    ("leap_scale", 0.3, blanked_cores, "PHIDP", 1.1),
    ("neighbour_delta_weight", 0.6, lambda: resonant(3, 0.0), "KDP", 1.02),
    ("dip_wander", 3.0, lambda: resonant(0, 0.04), "KDP", 1.03),
    ("unrest_wander", 3.0, lambda: resonant(0, 0.0), "KDP", 1.03),
]


@pytest.mark.parametrize(("name", "value", "scene", "quantity", "loss"), TERMS, ids=[term[0] for term in TERMS])
def test_a_term_earns_its_place(storm_params, name, value, scene, quantity, loss):
    sweep, truth, where = scene()

    def score(value):
        params = dataclasses.replace(storm_params, values={**storm_params.values, name: value}, band=None)
        return interval_score(bayeskdp.estimate(sweep, params, attenuation=None), truth, quantity, where)

    assert score(OFF) / score(value) > loss


def test_outliers_pull_the_phase_far_less_than_their_mean(storm_params):
    sweep, _, scored = storm()
    spikes = 20.0 * (np.random.default_rng(0).random(scored.shape) < 0.06) * (sweep.range.values > 5e3)
    params = dataclasses.replace(storm_params, values={**storm_params.values, "outlier_sd": 15.0, "usual_roughness": 0})
    plain, spiky = (
        bayeskdp.estimate(x, params).PHIDP_EST.values for x in (sweep, sweep.assign(PHIDP=sweep.PHIDP + spikes))
    )
    assert np.nanmean((spiky - plain)[scored & (sweep.range.values > 8e3)]) < 0.5 * 20 * 0.06


def test_the_melting_layers_backscatter_is_found(storm_params):
    sweep, truth, _ = bright_band()
    melting = truth.CLASS.values == 3
    delta = bayeskdp.estimate(sweep, storm_params, attenuation=None).DELTA_EST.values[melting]
    assert np.nanmean(delta) == pytest.approx(truth.DELTA.values[melting].mean(), rel=0.25)


def test_negative_kdp_in_ice_is_found(storm_params):
    sweep, truth, where = upright_ice()
    falling = where & (truth.KDP.values < -0.3)
    kdp = bayeskdp.estimate(sweep, storm_params, attenuation=None).KDP_EST.values
    assert np.mean(kdp[falling]) == pytest.approx(truth.KDP.values[falling].mean(), rel=0.35)


def test_kdp_may_be_negative_in_hail_aloft_and_not_in_hail_among_rain():
    sweep, truth = volume(seed=5, band="X", hail_dbz=62.0, freezing_level_km=1.5, elevations=(8.0,))
    result = bayeskdp.estimate(sweep, freezing_level_km=1.5)
    lower, height_km = result.KDP_LOWER.values, np.sin(np.radians(8)) * sweep.range.values / 1e3
    core = (result.DBZH_CORR.values > 48) & np.isfinite(lower)
    assert np.mean(lower[core & (height_km > 4)] < 0) >= np.mean(truth.KDP.values[core & (height_km > 4)] < 0) > 0.2
    assert lower[core & (height_km < 1)].min() > -0.05  # not quite 0, as the height of the layer is blurred
