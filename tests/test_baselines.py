import numpy as np
import pytest

from bayeskdp.core.errors import InputError
from bayeskdp.solve.baselines import iterative_filter, moving_average

GATE_KM = 0.15
RANGE_KM = np.arange(200) * GATE_KM
INTERIOR = slice(40, -40)
each_filter = pytest.mark.parametrize("baseline", [moving_average, iterative_filter])


def as_rays(*rays):
    return np.array(rays, dtype=np.float32)


@pytest.fixture
def gappy_ray():
    rng = np.random.default_rng(0)
    ray = 30 * np.tanh((RANGE_KM - 15) / 3) + rng.normal(0, 3, RANGE_KM.size)
    ray[rng.random(ray.size) < 0.15] = np.nan
    ray[60:90] = np.nan
    return ray.astype(np.float32)


def loop_filter(ray, taps):
    padded = np.pad(ray.astype(float), taps.size // 2, constant_values=np.nan)
    filtered = np.full(ray.size, np.nan)
    for gate in np.flatnonzero(np.isfinite(ray)):
        window = padded[gate : gate + taps.size]
        filtered[gate] = np.average(window[np.isfinite(window)], weights=taps[np.isfinite(window)])
    return filtered


@each_filter
def test_a_ramp_gives_half_its_slope(baseline):
    phidp, kdp = baseline(as_rays(3 * RANGE_KM, -RANGE_KM), GATE_KM)
    assert phidp.dtype == kdp.dtype == np.float32
    np.testing.assert_allclose(phidp[0, INTERIOR], 3 * RANGE_KM[INTERIOR], atol=1e-3)
    np.testing.assert_allclose(kdp[0, INTERIOR], 1.5, atol=1e-3)
    np.testing.assert_allclose(kdp[1, INTERIOR], -0.5, atol=1e-3)


def test_moving_average_damps_a_wave_by_the_dirichlet_kernel():
    step = 2 * np.pi * GATE_KM / 5
    wave = np.sin(step * np.arange(200))
    phidp, _ = moving_average(as_rays(wave), GATE_KM, window_km=1.5)
    gain = np.sin(11 * step / 2) / (11 * np.sin(step / 2))
    np.testing.assert_allclose(phidp[0, INTERIOR], gain * wave[INTERIOR], atol=1e-5)


def test_moving_average_matches_a_loop_across_gaps(gappy_ray):
    phidp, kdp = moving_average(as_rays(gappy_ray), GATE_KM, window_km=1.5)
    expected = loop_filter(gappy_ray, np.ones(11))
    np.testing.assert_allclose(phidp[0], expected, atol=1e-4)
    assert np.isfinite(kdp).sum() > 130
    for gate in np.flatnonzero(np.isfinite(kdp[0])):
        near = (np.abs(np.arange(200) - gate) <= 5) & np.isfinite(expected)
        assert kdp[0, gate] == pytest.approx(np.polyfit(RANGE_KM[near], expected[near], 1)[0] / 2, abs=1e-4)


def test_iterative_filter_matches_a_loop_across_gaps(gappy_ray):
    lag = np.arange(-10, 11)
    taps = np.sinc(0.08 * lag) * np.exp(-0.5 * (lag / 28) ** 2)
    profile = gappy_ray
    for _ in range(4):
        smooth = loop_filter(profile, taps)
        profile = np.array([s if abs(m - s) > 3 else m for m, s in zip(gappy_ray, smooth, strict=True)])
    phidp, _ = iterative_filter(as_rays(gappy_ray), GATE_KM, threshold=3, iterations=4)
    np.testing.assert_allclose(phidp[0], loop_filter(profile, taps), atol=1e-4)


def test_one_pass_is_the_filter_of_csu_radartools():
    csu_kdp = pytest.importorskip("csu_radartools.csu_kdp")
    ray = np.random.default_rng(1).normal(0, 3, 200)
    phidp, _ = iterative_filter(as_rays(ray), 0.1, iterations=0)
    expected = np.convolve(ray, csu_kdp.get_fir(gs=100.0, window=3.0)["coef"], mode="same")
    np.testing.assert_allclose(phidp[0, INTERIOR], expected[INTERIOR], atol=1e-4)


def test_iterating_wears_down_a_backscatter_bump():
    ray = as_rays(2 * RANGE_KM + 15 * np.exp(-0.5 * ((RANGE_KM - 15) / 0.3) ** 2))
    once, repeated = (iterative_filter(ray, GATE_KM, iterations=count)[1][0, INTERIOR] for count in (0, 10))
    assert np.abs(repeated - 1).max() < 0.35 * np.abs(once - 1).max()


@each_filter
@pytest.mark.parametrize("shape", [(0, 50), (3, 0), (2, 1), (2, 2), (1, 5)])
@pytest.mark.parametrize("value", [4.0, np.nan, np.inf])
def test_empty_and_short_rays_give_no_false_kdp(baseline, shape, value):
    phidp, kdp = baseline(np.full(shape, value, dtype=np.float32), GATE_KM)
    np.testing.assert_allclose(phidp, np.full(shape, value if np.isfinite(value) else np.nan))
    assert kdp.shape == shape
    np.testing.assert_allclose(kdp[~np.isnan(kdp)], 0, atol=1e-6)


@each_filter
def test_a_window_of_no_length_is_refused(baseline):
    with pytest.raises(InputError, match="window_km"):
        baseline(as_rays(RANGE_KM), GATE_KM, window_km=0)
