"""The unknowns of a calibration, and the linear equations that a scan gives for them."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

BIASES = ("z_bias", "zdr_bias")  # dB, measured minus true
# Each has a prior of unit scale. What one unit does to a measurement is set where the equations are made.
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
    "zenith": "more Zdr overhead than the bias at low elevations",
}
UNKNOWNS = (*BIASES, *WEATHER)
BIAS_SPREAD = np.array([4.0, 1.5])  # dB; the priors, wider than any radar in service
WEATHER_CHANGE = 0.3  # of the weather's prior scale, from one scan to the next; chosen


class Equation(NamedTuple):
    """``value = slopes · unknowns + N(0, error)``, with the biases counted from where the scan was linearised."""

    value: float
    error: float
    slopes: dict[str, float]


class Equations(NamedTuple):
    """``values = matrix @ unknowns`` with errors of unit variance, in the order of `UNKNOWNS`."""

    matrix: Array
    values: Array

    def solve(self, centre: Array) -> tuple[Array, Array]:
        """The two biases and their standard errors, under Gaussian priors with the biases' about ``centre``."""
        prior = np.concatenate([BIAS_SPREAD, np.ones(len(WEATHER))]) ** -2
        covariance = np.linalg.inv(self.matrix.T @ self.matrix + np.diag(prior))
        shift = covariance @ self.matrix.T @ (self.values - self.matrix[:, :2] @ centre)
        return centre + shift[:2], np.sqrt(np.diag(covariance)[:2])

    def misfit(self) -> float:
        """By what factor the equations disagree more than their errors and the weather allow; at least 1."""
        prior = np.eye(len(UNKNOWNS))[2:]
        matrix, values = np.vstack([self.matrix, prior]), np.pad(self.values, (0, len(prior)))
        solution, _, rank, _ = np.linalg.lstsq(matrix, values)
        return float(np.sqrt(max(np.sum((values - matrix @ solution) ** 2) / max(len(values) - rank, 1), 1)))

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


def stack(equations: Iterable[Equation], linearised_at: Array) -> Equations:
    """The equations for the biases themselves."""
    rows = [np.array([*(x.slopes.get(name, 0.0) for name in UNKNOWNS), x.value]) / x.error for x in equations]
    table = np.reshape(rows, (-1, len(UNKNOWNS) + 1))
    return Equations(table[:, :-1], table[:, -1] + table[:, :2] @ linearised_at)
