"""Quality control on constructed rays, where the unfolded phase is known."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bayeskdp import InputError, Overrides
from bayeskdp.core.sweep import Sweep
from bayeskdp.physics.scattering import Spectrum, rain_moments
from bayeskdp.quality.control import Flag, clean_phase
from bayeskdp.quality.instrument import find_rhohv_scale

GATE_KM = 0.15
RANGE_KM = GATE_KM * (np.arange(400) + 0.5)


def cell(peak, centre=30.0, width=5.0):
    """Φdp through a Gaussian cell of Kdp."""
    return np.cumsum(2 * GATE_KM * peak * np.exp(-0.5 * ((RANGE_KM - centre) / width) ** 2))


def sweep_of(phase, dbz=25.0, rhohv=0.98):
    phase = np.atleast_2d(phase).astype(np.float32)
    moments = [None if x is None else np.broadcast_to(x, phase.shape).astype(np.float32) for x in (dbz, rhohv)]
    return Sweep(phase=phase, range_km=RANGE_KM, reflectivity=moments[0], rhohv=moments[1], band="C")


def noisy(phidp, rays=24, seed=0, sd=2.0):
    return phidp + np.random.default_rng(seed).normal(0, sd, (rays, RANGE_KM.size))


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    period=st.sampled_from([180.0, 360.0]),
    lowest=st.sampled_from([0.0, -0.5]),
    offset=st.floats(0, 360),
    sign=st.sampled_from([1, -1]),
    peak=st.floats(1.5, 13),
    gap=st.tuples(st.integers(30, 350), st.integers(0, 14)),
    seed=st.integers(0, 100),
)
def test_any_fold_offset_and_sign_is_undone(period, lowest, offset, sign, peak, gap, seed):
    unfolded = noisy(cell(peak, width=8.0, centre=35.0), seed=seed)
    measured = (sign * unfolded + offset - lowest * period) % period + lowest * period
    measured[:, gap[0] : sum(gap)] = np.nan
    clean = clean_phase(sweep_of(measured), Overrides())
    assert clean.sign == sign
    assert clean.used[np.isfinite(measured)].mean() > 0.99
    assert np.nanmax(np.abs(clean.phase - unfolded)) < 1
    assert abs((clean.offset - offset + period / 2) % period - period / 2) < 1


@pytest.mark.parametrize("period", [180, 360])
@pytest.mark.parametrize("rhohv", [None, 0.4])
def test_noise_beyond_the_echo_is_not_taken_for_weather(period, rhohv):
    rng = np.random.default_rng(0)
    phase = (noisy(cell(2, centre=15), rays=100) + 70) % period
    phase[:, 200:] = rng.uniform(0, period, (100, 200))
    correlation = None if rhohv is None else np.where(np.arange(400) < 200, 0.98, rhohv)
    clean = clean_phase(sweep_of(phase, dbz=None, rhohv=correlation), Overrides())
    assert clean.period == period
    assert clean.used[:, :200].mean() > 0.99
    assert clean.echo[:, 215:].mean() < 0.005
    assert (clean.flags[~clean.echo] & Flag.NO_ESTIMATE).all()
    assert np.array_equal(clean.flags == 0, clean.used)


def test_a_shared_ramp_in_light_rain_is_removed():
    clean = clean_phase(sweep_of(noisy(cell(2) + 140 - 80 * np.exp(-RANGE_KM / 1.8))), Overrides())
    assert clean.offset == pytest.approx(140, abs=1.5)
    assert (clean.flags[:, :15] & Flag.INSTRUMENT_RAMP).all()
    assert np.abs(np.nanmean(clean.phase[:, 60:], axis=0) - cell(2)[60:]).max() < 3


def test_heavy_rain_over_the_radar_is_not_a_ramp():
    clean = clean_phase(sweep_of(noisy(cell(3, centre=2) + 20), dbz=50.0), Overrides())
    assert clean.ramp_km == 0
    assert clean.offset == pytest.approx(20, abs=1.5)


def test_the_backscatter_of_heavy_rain_on_the_radar_is_not_the_offset():
    drops = rain_moments(Spectrum(*np.array([[8000.0], [2.0], [3.0]])), "X", 15.0)
    delta = np.angle(drops.covariance[0], deg=True)
    sweep = sweep_of(noisy(2 * drops.kdp[0] * np.minimum(RANGE_KM, 10) + 20 + delta, sd=1.0), dbz=50.0)
    clean = clean_phase(dataclasses.replace(sweep, band="X"), Overrides())
    assert delta > 2.5
    assert abs(clean.offset - 20) < min(delta / 2, clean.offset_error)


def test_a_ramp_in_a_few_rays_is_masked():
    phase = noisy(np.full(400, 100.0))
    phase[:3] -= 50 * np.exp(-RANGE_KM / 1.5)
    clean = clean_phase(sweep_of(phase), Overrides())
    assert not clean.used[:3, :14].any()
    assert clean.used[3:].mean() > 0.99
    assert np.nanmin(clean.phase) > -15


def test_insects_at_the_start_do_not_set_the_offset():
    phase = noisy(cell(2) + 60)
    phase[:, :60] = noisy(np.full(400, 150.0), sd=12)[:, :60]
    clean = clean_phase(sweep_of(phase, rhohv=np.where(np.arange(400) < 60, 0.75, 0.98)), Overrides())
    assert clean.offset == pytest.approx(60, abs=1)
    assert not clean.echo[:, :60].any()


@pytest.mark.parametrize(
    ("emptied", "kept"), [(np.s_[:, 100:130], False), (np.s_[:, 100:300], True), (np.s_[:8], True)]
)
def test_a_short_stretch_without_z_is_clutter_and_a_long_one_is_not(emptied, kept):
    sweep = sweep_of(noisy(cell(2) + 60))
    sweep.reflectivity[:, -1] = -5  # with no weak echo, 25 dBZ would pass for the file's threshold
    sweep.reflectivity[emptied] = np.nan
    clean = clean_phase(sweep, Overrides())
    assert clean.used[emptied].mean() == pytest.approx(float(kept), abs=0.01)
    assert np.mean(clean.flags[emptied] & Flag.NOT_MEASURED > 0) == pytest.approx(float(not kept), abs=0.01)


def test_filtered_clutter_in_clear_air_makes_no_turn():
    phase, dbz = noisy(np.zeros(400)), np.where(RANGE_KM > 20, 30.0, np.nan)
    phase[:, 40:100] += np.linspace(0, 360, 60)
    phase[:, :40] = phase[:, 100:134] = np.nan
    clean = clean_phase(sweep_of((phase + 60) % 360, dbz=dbz), Overrides())
    assert not clean.echo[:, :100].any()
    assert np.abs(clean.rough).max() < 4


@pytest.mark.parametrize(("dbz", "hiding"), [(45.0, True), (5.0, False)])
def test_rejected_echo_is_not_dry_if_it_could_hide_rain(dbz, hiding):
    clutter = RANGE_KM > 40
    sweep = sweep_of(noisy(cell(2) + 60), np.where(clutter, dbz, 25), np.where(clutter, 0.5, 0.98))
    unmeasured = clean_phase(sweep, Overrides()).flags & Flag.NOT_MEASURED > 0
    assert (unmeasured[:, RANGE_KM > 44] == hiding).all()
    assert not unmeasured[:, ~clutter].any()


@pytest.mark.parametrize(
    ("factor", "sd", "found"), [(0.4, 3, 0.4), (0.9, 3, 0.9), (1.2, 3, 1.2), (1, 3, 1), (0.6, 30, 1)]
)
def test_the_scale_of_rhohv_is_found_where_the_phase_is_steady(factor, sd, found):
    rhohv = factor * (1 - np.abs(noisy(0 * RANGE_KM, seed=1, sd=0.015)))
    assert find_rhohv_scale([sweep_of(noisy(cell(2), sd=sd), rhohv=rhohv)]) == pytest.approx(found, abs=0.01)


def test_overrides_replace_detection():
    clean = clean_phase(sweep_of(noisy(cell(2) + 60)), Overrides(period=180, offset=50.0, phase_sign=1))
    assert (clean.period, clean.offset, clean.offset_error) == (180, 50, 0)
    assert np.nanmean(clean.phase[:, :40]) == pytest.approx(10, abs=0.3)


@pytest.mark.parametrize("wrong", [{"period": 90}, {"phase_sign": 0}, {"offset": float("nan")}])
def test_an_impossible_override_is_named(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        Overrides(**wrong)
