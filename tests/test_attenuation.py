"""Attenuation on a constructed ray, whose α and PIA are known."""

import jax.numpy as jnp
import numpy as np
import pytest

from bayeskdp.core.bands import BANDS
from bayeskdp.core.settings import ATTENUATION_METHODS as METHODS
from bayeskdp.products.attenuation import path_attenuation, zphi
from bayeskdp.simulation.relations import rain_ensemble

GATE_KM = 0.1
RANGE_KM = GATE_KM * (np.arange(400) + 0.5)
RAIN = np.ones((400, 1), bool)


def constructed(alpha, peak_dbz=50):
    """Φdp, measured Z and PIA for rain with Ah = a Z^0.78 and Kdp = Ah / α."""
    dbz = 15 + (peak_dbz - 15) * np.maximum(*(np.exp(-(((RANGE_KM - at) / 6) ** 2)) for at in (12, 28)))
    specific = 1.2e-4 * 10 ** (0.078 * dbz)
    pia = 2 * GATE_KM * (np.cumsum(specific) - specific / 2)
    return tuple(jnp.asarray(values[:, None], jnp.float32) for values in (pia / alpha, dbz - pia, pia))


def run(method, phidp, dbz, rain=RAIN, margin=0.0, band="X", aloft=False):
    return path_attenuation(method, phidp, margin + 0 * phidp, dbz, rain, aloft, GATE_KM, BANDS[band], 1.645)


@pytest.mark.parametrize("alpha", [0.17, 0.24, 0.32])
def test_zphi_recovers_alpha_and_pia(alpha):
    phidp, dbz, pia = constructed(alpha)
    assert zphi(phidp, dbz, RAIN, BANDS["X"])[1][0] == pytest.approx(alpha, abs=0.004)
    np.testing.assert_allclose(run("zphi", phidp, dbz).pia, pia, rtol=0.025, atol=0.03)


def test_zphi_falls_back_on_the_usual_alpha_where_the_rise_is_small():
    phidp, dbz, _ = constructed(0.17, peak_dbz=38)
    assert 1 < phidp[-1, 0] < 30
    assert run("zphi", phidp, dbz).pia[-1, 0] == pytest.approx(0.28 * float(phidp[-1, 0]), rel=0.01)


def test_linear_is_alpha_times_the_phase_and_its_band_holds_both_errors():
    phidp, dbz, pia = constructed(0.28)
    path = run("linear", phidp, dbz, margin=2.0)
    np.testing.assert_allclose(path.pia, pia, atol=0.01)
    assert path.upper[0, 0] == pytest.approx(0.28 * 2)
    assert path.upper[-1, 0] - pia[-1, 0] == pytest.approx(np.hypot(0.56, pia[-1, 0] * np.expm1(0.1645)), rel=0.01)


def test_the_band_allows_that_weak_echo_aloft_is_ice():
    phidp = jnp.asarray(RANGE_KM[:, None], jnp.float32)  # 1 degree/km, of which only the first 10 km are rain
    truth, aloft = 0.28 * 10, (RANGE_KM > 10)[:, None]
    weak, strong = (run("linear", phidp, dbz + 0 * phidp, aloft=aloft) for dbz in (10.0, 40.0))
    assert weak.lower[-1, 0] == pytest.approx(truth, abs=0.3)
    assert strong.lower[-1, 0] > 3 * truth
    np.testing.assert_array_equal(weak.pia, strong.pia)


@pytest.mark.parametrize("band", BANDS)
def test_the_kdp_relation_matches_t_matrix_rain(band):
    rain = rain_ensemble(band, 10.0)
    phidp = jnp.asarray(2 * GATE_KM * np.stack([0 * rain.kdp, rain.kdp]), jnp.float32)
    specific = run("kdp", phidp, phidp, rain=True, band=band).specific[1]
    assert specific.sum() == pytest.approx(rain.ah.sum(), rel=0.1)


@pytest.mark.parametrize("method", METHODS)
def test_noise_does_not_add_up_and_only_rain_attenuates(method):
    phidp, dbz, _ = constructed(0.28)
    noisy = phidp + np.random.default_rng(0).normal(0, 0.5, phidp.shape)
    rain = (RANGE_KM < 20)[:, None]
    pia = np.asarray(run(method, noisy, dbz, rain).pia[:, 0])
    assert (np.diff(pia) >= 0).all()
    assert pia[-1] == pytest.approx(pia[200], abs=0.01)
    assert pia[-1] == pytest.approx(0.28 * float(phidp[199, 0]), rel=0.15)
