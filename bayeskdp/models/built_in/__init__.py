"""The built-in models. Each file here that declares a ``MODEL`` is offered as ``--model``."""

import functools
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

USUAL_PATH = Path(__file__).with_name("usual.json")  # made by experiments/usual_parameters.py


def priors_named(function: str) -> Callable[[str | None], dict[str, Any]]:
    """A function of `inference.priors`, imported on first use: NumPyro is slow to load, and only a fit needs it."""

    def priors(band: str | None) -> dict[str, Any]:
        import inference.priors

        return getattr(inference.priors, function)(band)

    return priors


@functools.cache
def usual_values(model: str, band: str | None) -> dict[str, float]:
    """The median fit to many radars, for the parameters that differ little between them. C band stands in for none."""
    return json.loads(USUAL_PATH.read_text("utf-8"))[model][band or "C"]
