"""The unknowns of a calibration, which are those of the sweep's model, and a scan's linear equations for them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.rain.fit import PRIOR_MEAN, PRIOR_SD, SweepFit, misfit_of

Array = NDArray[np.float64]

BIASES = ("z_bias", "zdr_bias")  # dB, measured minus true
# Each is counted from its prior's mean, in its standard deviations. All but the last two are `rain.forward`'s.
WEATHER = {
    "drop_shape": "flatter drops than assumed",
    "attenuation": "more attenuation a degree, as in colder rain",
    "differential_attenuation": "more differential attenuation, beyond that",
    "drop_size": "larger drops at one reflectivity",
    "size_trend": "drops that grow faster with reflectivity",
    "drizzle": "more Zdr in all light rain",
    "snow": "more Zdr in dry aggregates",
    "crystals": "more Zdr in other ice",
    "melting_loss": "more differential attenuation in the melting layer",
    "hail_loss": "more attenuation in hail",
    "phase_drift": "a phase that rises without rain",
    "spectrum": "less Kdp for one Z and Zdr than the table's spectra give",
    "zenith": "more Zdr overhead than the bias at low elevations",
}
UNKNOWNS = (*BIASES, *WEATHER)
BIAS_SPREAD = np.array(PRIOR_SD[:2])  # dB
_SPECTRUM_DB = 0.35  # one standard deviation of `spectrum`, from disdrometers (`experiments/calibration.py`)
WEATHER_CHANGE = 0.3  # of the weather's prior scale, from one scan to the next; chosen


class Equations(NamedTuple):
    """``values = matrix @ unknowns`` with errors of unit variance, in the order of `UNKNOWNS`."""

    matrix: Array
    values: Array

    def solve(self, centre: Array) -> tuple[Array, Array]:
        """Every unknown and its standard error, under Gaussian priors with the biases' about ``centre``."""
        prior, mean = np.r_[BIAS_SPREAD, np.ones(len(WEATHER))] ** -2, np.pad(centre, (0, len(WEATHER)))
        covariance = np.linalg.inv(self.matrix.T @ self.matrix + np.diag(prior))
        return mean + covariance @ self.matrix.T @ (self.values - self.matrix @ mean), np.sqrt(np.diag(covariance))

    def misfit(self, centre: Array) -> float:
        return misfit_of(*(x[len(BIASES) :] for x in self.solve(centre)))

    def widened(self, factor: float) -> "Equations":
        """With the errors and the weather's effects that many times larger."""
        return Equations(np.column_stack([self.matrix[:, :2] / factor, self.matrix[:, 2:]]), self.values / factor)

    def condensed(self) -> "Equations":
        """A square, upper triangular system with the same likelihood, once the scan's own weather is integrated out.

        Only its first two rows hold the biases.
        """
        weather = WEATHER_CHANGE * self.matrix[:, 2:]
        root = np.linalg.cholesky(np.eye(len(weather)) + weather @ weather.T)
        whitened = np.linalg.solve(root, np.column_stack(self))
        square = np.linalg.qr(np.pad(whitened, ((0, len(UNKNOWNS)), (0, 0)))).R[: len(UNKNOWNS)]
        return Equations(square[:, :-1], square[:, -1])


def joined(parts: Iterable[Equations]) -> Equations:
    table = np.vstack([np.empty((0, len(UNKNOWNS) + 1)), *map(np.column_stack, parts)])
    return Equations(table[:, :-1], table[:, -1])


def equations_of(fit: SweepFit, source: int, removed: Array) -> Equations:
    """One source's evidence in a sweep, from whose moments the biases ``removed`` were taken before its fit."""
    sizes, directions = np.linalg.eigh(fit.evidence[source])
    rows = (directions * np.sqrt(np.maximum(sizes, 0))).T
    origin, scale = np.r_[-removed, PRIOR_MEAN[2:]], np.r_[1, 1, fit.prior_sd[2:]]
    values = rows[:, -1] + rows[:, :-1] @ (fit.linearised_at - origin)
    # To a sweep, an error of the table is the same as a bias of Z. No number of sweeps tells the two apart.
    return Equations(np.column_stack([rows[:, :-1] * scale, _SPECTRUM_DB * rows[:, 0], 0 * values]), values)
