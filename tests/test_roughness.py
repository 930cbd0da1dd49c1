"""The error that smoothing leaves in a moment, against noise whose smoothed spread is computed directly."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from bayeskdp.covariates.roughness import error_after_smoothing


@pytest.mark.parametrize(("window", "shared"), [(1.2, 0.0), (0.64, 0.0), (1.2, 0.55)])
def test_it_follows_long_gates_and_correlated_noise(window, shared):
    noise = np.random.default_rng(0).normal(0, 2.0, (24, 2000)).astype(np.float32)
    if shared:
        noise = gaussian_filter1d(noise, shared)
    found = error_after_smoothing(noise + np.float32(np.linspace(0, 400, 2000)), np.ones(noise.shape, bool), window)
    assert found == pytest.approx(gaussian_filter1d(noise, window).std() * np.log(10) / 10, rel=0.35)
