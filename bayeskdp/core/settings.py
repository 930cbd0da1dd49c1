"""The choices of one run, and the checks of arguments."""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real

from bayeskdp.core.errors import InputError

Progress = Callable[[str, float], None]  # the name of a stage, and the share of it that is done

WINDOW_METHODS = ("moving-average", "iterative")
METHODS = ("kalman", "particle", *WINDOW_METHODS)
ATTENUATION_METHODS = ("kdp", "linear", "zphi")

LARGEST_SEED = 2**31 - 1  # JAX takes it as a 32-bit integer
_MOST_PARTICLES = 10_000  # a batch of 2,048 gates then holds 6 GB
_LEVELS = (0.01, 0.9999)  # shares of the posterior; float32 resolves no thinner tail
_FREEZING_LEVELS_KM = (-1, 10)  # above sea level; a larger number is probably in metres


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The choices of one run of `estimate`, checked."""

    method: str = "kalman"
    level: float = 0.9
    smooth: bool = True
    particles: int | None = None
    freezing_level_km: float | None = None
    attenuation: str | None = "kdp"
    rain_rate: bool = False
    seed: int = 0

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        if self.attenuation is not None:
            check_choice("attenuation", self.attenuation, ATTENUATION_METHODS)
        low, high = _LEVELS
        if not isinstance(self.level, Real) or not low <= self.level <= high:
            raise InputError(f"level must be a share from {low} to {high}, such as 0.9, not {self.level!r}")
        if self.particles is not None:
            check_whole("particles", self.particles, 2, _MOST_PARTICLES)
        check_whole("seed", self.seed, 0, LARGEST_SEED)
        check_freezing_level(self.freezing_level_km)
        if self.rain_rate and not self.has_posterior:
            raise InputError(f"rain rate needs posterior draws, which {self.method} lacks; use kalman or particle")

    @property
    def has_posterior(self) -> bool:
        return self.method not in WINDOW_METHODS


def check_choice(name: str, value: object, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")


def check_whole(name: str, value: object, low: int, high: int) -> None:
    if not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")


def check_freezing_level(km: float | None) -> None:
    low, high = _FREEZING_LEVELS_KM
    if km is not None and not (isinstance(km, Real) and low <= km <= high):
        raise InputError(f"the freezing level must be in km above sea level, from {low} to {high}, not {km!r}")
