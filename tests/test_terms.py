"""Each term of the guided model earns its place: on a scene that calls for it, the result is worse without it."""

import dataclasses
from functools import cache

import numpy as np
import pytest
import xarray as xr
from scipy.ndimage import gaussian_filter

import bayeskdp
from bayeskdp.simulation.settings import SceneSettings, VolumeSettings
from bayeskdp.simulation.storm import simulate_scene
from bayeskdp.simulation.volume import simulate_volume

pytestmark = pytest.mark.filterwarnings("ignore::bayeskdp.RadarWarning")

OFF = 1e-9  # most parameters must be positive
SHAPE = {"rays": 240, "gates": 256, "gate_m": 150.0}


def interval_score(result, truth, name, where):
    """The width of the 90% band plus twenty times each miss: a proper score, so honest and sharp bands win."""
    lower, upper, true = result[f"{name}_LOWER"].values, result[f"{name}_UPPER"].values, truth[name].values
    return float(np.nanmean((upper - lower + 20 * (np.maximum(lower - true, 0) + np.maximum(true - upper, 0)))[where]))


def volume(**settings):
    measured, truth = simulate_volume(VolumeSettings(**SHAPE, **settings))
    return measured["sweep_0"].to_dataset().assign_coords(altitude=100.0), truth.isel(sweep=0)


@cache
def hail():
    sweep, truth = volume(seed=1, band="C", hail_dbz=60.0, elevations=(1.0,))
    return sweep, truth, truth.CLASS.values == 2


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


def misleading_z(rays, gates):
    """Z strays from Kdp in patches, as where the drops change size."""
    sweep, truth, scored = storm()
    return (
        sweep.assign(DBZH=sweep.DBZH + 3 * patches(scored.shape, rays, gates)),
        truth,
        scored & (truth.KDP.values > 0.5),
    )


def resonant(rays, dip):
    """A sector with large and brief backscatter phase."""
    sweep, truth, scored = storm()
    inside = (sweep.azimuth.values < 150)[:, None] & scored
    delta = 4 * patches(scored.shape, rays, 3) * inside
    return sweep.assign(PHIDP=sweep.PHIDP + delta, RHOHV=sweep.RHOHV - dip * inside), truth, inside


def streaky_ice():
    """The Kdp of the crystals changes from ray to ray, so no other ray can tell it."""
    sweep, truth, where = upright_ice()
    kdp = 0.5 * patches(where.shape, 0, 25) * (sweep.range.values > 20e3)
    phidp = 2 * 0.15 * np.cumsum(kdp, axis=1)
    return sweep.assign(PHIDP=sweep.PHIDP + phidp), truth.assign(KDP=truth.KDP + kdp, PHIDP=truth.PHIDP + phidp), where


def noisy_z():
    sweep, truth, scored = storm()
    return sweep.assign(DBZH=sweep.DBZH + 1.5 * patches(scored.shape, 0, 5)), truth, scored & (truth.KDP.values > 0.5)


@cache
def fitted_to(scene):
    return bayeskdp.fit(scene()[0], route="quick").params


# The parameter, a usual value, a scene that calls for it, the quantity, and the least loss without it.
TERMS = [
    ("ice_weight", 1.0, upright_ice, "KDP", 1.2),
    ("ice_floor", 0.1, upright_ice, "KDP", 1.03),
    ("ice_scale", 1.5, streaky_ice, "KDP", 1.1),
    ("leap_scale", 0.3, blanked_cores, "PHIDP", 1.1),
    ("hail_wander", 3.0, hail, "PHIDP", 1.1),
    ("hail_gain_sd", 0.3, hail, "PHIDP", 1.02),
    ("melting_wander", 0.8, bright_band, "PHIDP", 1.03),
    ("patch_weight", 1.0, lambda: misleading_z(6, 20), "KDP", 1.05),
    ("neighbour_weight", 1.0, lambda: misleading_z(2, 7), "KDP", 1.05),
    ("neighbour_z_weight", 0.4, noisy_z, "KDP", 1.03),
    ("neighbour_delta_weight", 0.6, lambda: resonant(3, 0.0), "KDP", 1.02),
    ("dip_wander", 3.0, lambda: resonant(0, 0.04), "KDP", 1.03),
    ("unrest_wander", 3.0, lambda: resonant(0, 0.0), "KDP", 1.03),
]


@pytest.mark.parametrize(("name", "value", "scene", "quantity", "loss"), TERMS, ids=[term[0] for term in TERMS])
def test_a_term_earns_its_place(storm_params, name, value, scene, quantity, loss):
    sweep, truth, where = scene()
    usual = fitted_to(scene) if scene in (hail, bright_band) else storm_params

    def score(value):
        params = dataclasses.replace(usual, values={**usual.values, name: value}, band=None)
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


def test_doubt_about_the_parameters_widens_the_bands_as_much_as_it_spreads_the_estimates():
    sweep = storm()[0].isel(azimuth=slice(0, None, 60))
    params = bayeskdp.fit(sweep, route="quick").params
    sure = dataclasses.replace(params, widening={"kdp": 1.0, "phidp": 1.0})
    wide, narrow = (bayeskdp.estimate(sweep, x) for x in (params, sure))
    each = [
        bayeskdp.estimate(
            sweep, dataclasses.replace(sure, values={**params.values, **dict(zip(params.draws, row, strict=True))})
        )
        for row in zip(*params.draws.values(), strict=True)
    ]
    between = float((xr.concat([x.KDP_EST for x in each], "draw").var("draw", ddof=1) / narrow.KDP_SD**2).mean())
    assert between > 0.03
    assert float((wide.KDP_SD / narrow.KDP_SD).median()) ** 2 - 1 == pytest.approx(between, rel=0.4)
