"""The melting layer and the beam's contents, on sketched sweeps whose layer is known and on real scans."""

import dataclasses

import numpy as np
import pytest

import bayeskdp
from bayeskdp.core.options import Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.io.scan import open_scan
from bayeskdp.physics.beam import beam_position
from bayeskdp.quality.contents import Hydrometeor
from bayeskdp.quality.control import clean_phase
from bayeskdp.quality.melting import find_melting_layer, melting_evidence
from bayeskdp.rain.fit import fit_sweep

RANGE_KM = 0.125 + 0.25 * np.arange(240)


def height_km(elevation):
    return beam_position(RANGE_KM, np.broadcast_to(elevation, 90)[:, None])[1]


def sketch(elevation, top_km, bright_band=True):
    """Rain whose Zdr grows with Z, half a km of melting snow, and snow with crystals; seen by a pencil beam."""
    rng, height = np.random.default_rng(0), height_km(elevation)
    snow, melting = height > top_km, (abs(height - top_km + 0.25) < 0.25) & bright_band
    cells = 6 * np.sin(RANGE_KM / 2 + rng.uniform(0, 7, (90, 1)))
    dbz = np.where(snow, 22, 31) + 5 * melting + cells + rng.normal(0, 1, height.shape)
    kdp = np.where(snow, 0.25, 0.42 * 10 ** (0.09 * (cells - 9)))
    moments = {
        "phase": 30 + 0.5 * np.cumsum(kdp, axis=1) + rng.normal(0, 2, height.shape),
        "reflectivity": dbz,
        "zdr": np.where(snow, 0.2, 0.7 + 0.04 * cells) + rng.normal(0, 0.2, height.shape),
        "rhohv": np.where(melting, 0.95, 0.992) + rng.normal(0, 0.003, height.shape),
    }
    angles = {"azimuth": np.arange(90.0), "elevation": np.broadcast_to(elevation, 90).astype(float)}
    return Sweep(range_km=RANGE_KM, band="C", **angles, **{k: x.astype(np.float32) for k, x in moments.items()})


def layer_of(*sweeps, given_km=None):
    return find_melting_layer([melting_evidence(s, clean_phase(s, Overrides())) for s in sweeps], given_km)


@pytest.mark.parametrize("elevation", [6.0, np.linspace(0.5, 30, 90)], ids=["ppi", "rhi"])
@pytest.mark.parametrize("top_km", [1.5, 3.8])
def test_a_bright_band_is_found_whatever_the_calibration(elevation, top_km):
    sweep = sketch(elevation, top_km)
    biased = dataclasses.replace(sweep, reflectivity=sweep.reflectivity - 4, zdr=sweep.zdr + 1)
    for layer in (layer_of(sweep), layer_of(biased), layer_of(dataclasses.replace(sweep, zdr=None))):
        assert layer.source == "bright band" and layer.note is None
        assert layer.top_km == pytest.approx(top_km, abs=0.25)


def test_rain_and_snow_are_told_apart_without_a_bright_band():
    warm, cold = layer_of(sketch(1.0, 5.0)), layer_of(*(sketch(angle, -1.0) for angle in (1.0, 3.0, 6.0)))
    assert warm.source == "guess" and warm.top_km - 1.645 * warm.error_km > height_km(1.0).max()
    assert cold.source == "snow at the ground"
    dry = layer_of(*(sketch(angle, 3.0, bright_band=False) for angle in (3.0, 6.0, 9.0)))
    assert abs(dry.top_km - 3.0) < 2 * dry.error_km and "freezing level" in dry.note


def test_a_given_level_wins():
    assert layer_of(sketch(6.0, 1.5), given_km=4.0)[::3] == (4.0, "given")


def test_contents_follow_the_layer_and_a_core_lifts_rain():
    sweep, height = sketch(6.0, 3.0), height_km(6.0)[:, 2::4]
    sweep.reflectivity[:5], sweep.reflectivity[5:10] = 49, 62
    sweep.phase[:10] += 2 * 2.5 * RANGE_KM  # the Kdp of rain of 49 dBZ
    sweep.reflectivity[:10] -= 0.08 * 2 * 2.5 * np.minimum(RANGE_KM, 28)  # and its attenuation, up to the layer
    layer = layer_of(sweep)
    contents = fit_sweep(sweep, clean_phase(sweep, Overrides()), layer).contents
    np.testing.assert_allclose(contents.rain + contents.hail + contents.melting + contents.ice, 1, atol=1e-5)
    kind = contents.likeliest()
    for low, high, expected in ((0, 2.1, "RAIN"), (2.6, 2.9, "MELTING_SNOW"), (3.4, 9, "ICE")):
        assert (kind[10:][(height[10:] > low) & (height[10:] < high)] == Hydrometeor[expected]).all()
    assert (kind[:5][abs(height[:5] - 3.4) < 0.2] == Hydrometeor.RAIN).all()
    assert (kind[5:10] == Hydrometeor.HAIL).all()


def test_the_phase_alone_gives_a_wide_guess():
    sweep = Sweep(sketch(6.0, 3.0).phase, RANGE_KM)
    layer = layer_of(sweep)
    assert layer.source == "guess" and layer.error_km > 1
    assert np.isfinite(fit_sweep(sweep, clean_phase(sweep, Overrides()), layer).contents).all()


def test_albert_head_in_december_has_its_rhohv_dip_near_one_km(data_dir):
    radar = bayeskdp.open_radar(data_dir / "real" / "caxah_dopvol_20151209T1650Z.vol.ref.h5")
    scan = open_scan(radar, sweep=None, band=None, overrides=None)
    layer = layer_of(*map(scan.reader.extract, scan.sweeps, scan.sweeps.values()))
    assert layer.source == "bright band" and 1.0 < layer.top_km < 1.6
