"""The built-in models. Each file here that declares a ``MODEL`` is offered as ``--model``."""

from collections.abc import Callable
from typing import Any


def priors_named(function: str) -> Callable[[str | None], dict[str, Any]]:
    """A function of `inference.priors`, imported on first use: NumPyro is slow to load, and only a fit needs it."""

    def priors(band: str | None) -> dict[str, Any]:
        import inference.priors

        return getattr(inference.priors, function)(band)

    return priors
