"""What rain does at each radar band."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

NEPERS_PER_DB = float(np.log(10) / 10)  # of power: turns dBZ into ln Z
Z_POWER = 0.9  # Kdp ~ Z^0.9: T-matrix rain gives 1 at a fixed Zdr, and about 0.8 as drops grow with Z
HAIL_DBZ = 52.0  # at which a core is as likely to hold hail as not; published thresholds lie from 50 to 55


class Band(NamedTuple):
    """Rounded from T-matrix scattering of rain (`physics.drops`), unless a source is stated."""

    kdp_at_40dbz: float  # degrees/km
    alpha: float  # dB/degree, the customary Ah / Kdp
    alpha_range: tuple[float, float]  # C: Bringi, Keenan and Chandrasekar (2001); X: Park et al. (2005)
    beta: float  # dB/degree, the customary Adp / Kdp
    attenuation_spread: float  # of ln α, from 0 to 25 °C and from drop size
    z_exponent: float  # Ah ~ Z^b. C and X: Bringi, Keenan and Chandrasekar (2001), which the table bears out
    delta_from_zdr: tuple[float, float]  # δ = a (Zdr - b) above b, in degrees/dB and dB
    delta_from_kdp: float  # δ = a √Kdp, roughly, for where Zdr may not be read

    def kdp_in_rain(self, dbz: NDArray) -> NDArray:
        return self.kdp_at_40dbz * np.exp(Z_POWER * NEPERS_PER_DB * (dbz - 40))


BANDS = {
    "S": Band(0.2, 0.016, (0.008, 0.04), 0.003, 0.2, 0.66, (0.0, 0.0), 0.05),
    "C": Band(0.42, 0.08, (0.04, 0.15), 0.02, 0.15, 0.78, (2.8, 1.7), 0.5),
    "X": Band(0.7, 0.28, (0.139, 0.335), 0.045, 0.1, 0.78, (2.8, 0.8), 1.8),
}
# C band lies between the others; the range and spread of α span all three.
UNKNOWN_BAND = BANDS["C"]._replace(alpha_range=(0.008, 0.335), attenuation_spread=1.0)


def band_of(name: str | None) -> Band:
    return BANDS[name] if name else UNKNOWN_BAND
