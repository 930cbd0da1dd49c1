"""Which rays count as neighbours."""

import numpy as np
import pytest

from bayeskdp.core.neighbours import Neighbours


@pytest.mark.parametrize(
    ("azimuth", "ray", "beside"),
    [
        (np.arange(360.0), 0, {1, 359}),
        (np.arange(90.0), 0, {1}),
        (np.arange(3.0), 2, {1}),
        (np.r_[0:40, 320:360].astype(float), 0, {1, 79}),  # a sector across north, sorted by azimuth
        (np.r_[0:40, 320:360].astype(float), 39, {38}),
        (np.arange(0.0, 360, 30), 3, set()),
    ],
)
def test_only_rays_that_touch_are_summed(azimuth, ray, beside):
    sums = Neighbours.of(azimuth.size, azimuth).weighted_sum(np.eye(azimuth.size, dtype=np.float32), (1.0, 0.0, 1.0))
    assert set(np.flatnonzero(sums[ray])) == beside
