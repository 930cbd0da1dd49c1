"""A radar's parameters, and ``radar.json``, the file that keeps them."""

import difflib
import json
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path
from typing import Any

from bayeskdp._version import __version__
from bayeskdp.core.errors import InputError
from bayeskdp.io.atomic import PathLike, atomic_path
from bayeskdp.models.radar_model import UNDESCRIBED, built_in_models, retired_of
from bayeskdp.physics.bands import BANDS
from statespace.paper import printed_settings
from statespace.parameters import Parameter

FORMAT, FORMAT_VERSION = "bayeskdp-radar", 1

_LARGEST_FILE = 10_000_000  # bytes; a real one has some 15,000
_LARGEST_VALUE = 1e6  # far beyond any radar; its square still fits float32
_KEYS = (
    "format",
    "format_version",
    "bayeskdp_version",
    "model",
    "band",
    "parameters",
    "units",
    "widening",
    "fit",
    "draws",
)
_WIDENED = ("kdp", "phidp")


@dataclass(frozen=True, kw_only=True)
class RadarParams:
    """What `fit` learned about a radar, and all that `estimate` needs of it.

    Parameters
    ----------
    model : str
        "guided", "phase", "paper", "printed" (the paper's model with its published settings), or the name of a
        `RadarModel` of your own.
    values : mapping
        The model's parameters. Those that it has a default for may be left out. docs/model.md gives their units.
    band : {"S", "C", "X"}, optional
    widening : mapping
        For "kdp" and "phidp", a factor that earlier releases put on the intervals. It is kept, and has no effect.
    fit : mapping
        How the values were found: ``route``, ``converged``, ``prior_only`` and more.
    draws : mapping
        A few joint posterior draws of the parameters that were free. Joint draws of rays use them.
    """

    model: str
    values: Mapping[str, float]
    band: str | None = None
    widening: Mapping[str, float] = field(default_factory=lambda: dict.fromkeys(_WIDENED, 1.0))
    fit: Mapping[str, Any] = field(default_factory=dict)
    draws: Mapping[str, Sequence[float]] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if not isinstance(self.model, str) or not self.model:
            raise InputError(f"model must be the name of a model, such as 'guided', not {self.model!r}")
        if self.band not in (None, *BANDS):
            raise InputError(f"band must be S, C, X or null, not {self.band!r}")
        check_keys("parameters", self.values, self.values)
        known, built_in = self._described(), built_in_models().get(self.model)
        required = [name for name in built_in.parameters if name not in built_in.defaults] if built_in else []
        check_keys("parameters", self.values, known, required=required)
        check_keys("widening", self.widening, _WIDENED, required=_WIDENED)
        check_keys("draws", self.draws, known)
        check_keys("fit", self.fit, self.fit)
        for name, value in self.values.items():
            check_value(name, value, known[name])
        for name, value in self.widening.items():
            check_value(f"widening of {name}", value, Parameter("1", "", 0.999, 100))
        for name, draws in self.draws.items():
            if not isinstance(draws, Sequence) or not draws or len(draws) != len(next(iter(self.draws.values()))):
                raise InputError(f"the draws of {name} must be a list as long as the other draws")
            for value in draws:
                check_value(f"a draw of {name}", value, known[name])

    def _described(self) -> Mapping[str, Parameter]:
        """A model of the user's own is known here by name only, since reading a file must never import code."""
        built_in = built_in_models().get(self.model)
        return {**retired_of(built_in), **built_in.parameters} if built_in else dict.fromkeys(self.values, UNDESCRIBED)

    def to_dict(self) -> dict[str, Any]:
        """The content of ``radar.json``."""
        return {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "bayeskdp_version": __version__,
            "model": self.model,
            "band": self.band,
            "fit": dict(self.fit),
            "parameters": {name: float(value) for name, value in self.values.items()},
            "units": {name: self._described()[name].unit for name in self.values},
            "widening": {name: float(value) for name, value in self.widening.items()},
            "draws": {name: [float(value) for value in draws] for name, draws in self.draws.items()},
        }

    def save(self, path: PathLike) -> None:
        """Write ``radar.json``, atomically."""
        content = self.to_dict()
        # One line for each parameter's draws keeps the file short enough to read.
        rows = ",\n".join(
            f"    {json.dumps(name)}: {json.dumps(draws)}" for name, draws in content.pop("draws").items()
        )
        head = json.dumps(content, indent=2, ensure_ascii=False).removesuffix("\n}")
        with atomic_path(path) as temporary:
            temporary.write_text(f'{head},\n  "draws": {{\n{rows}\n  }}\n}}\n', encoding="utf-8")


def printed_params(band: str = "X") -> RadarParams:
    """The settings printed in Li et al. (2017), with the b and c of ``band``.

    With them `estimate` runs the paper's algorithm: forward only, from a uniform start, with multinomial resampling
    at every gate. They are for reproducing the paper; learned parameters give a far better Kdp.
    """
    if band not in BANDS:
        raise InputError(f"band must be S, C or X, not {band!r}")
    return RadarParams(model="printed", band=band, values=printed_settings(band), fit={"route": "printed"})


def load_params(path: PathLike) -> RadarParams:
    """Read a ``radar.json``, in UTF-8 or UTF-16. ``path`` may also be the folder that `fit` wrote.

    Raises
    ------
    InputError
        Naming the file, and the key or value that is wrong.
    """
    path = Path(path).expanduser()
    path = path / "radar.json" if path.is_dir() else path
    try:
        if path.stat().st_size > _LARGEST_FILE:
            raise InputError("is far too large to be a radar.json")
        return _from_dict(json.loads(_text(path.read_bytes()), object_pairs_hook=_without_repeats))
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror or error}") from error
    except json.JSONDecodeError as error:
        raise InputError(f"{path}: is not valid JSON at line {error.lineno}: {error.msg}") from error
    except (ValueError, RecursionError, OverflowError) as error:
        raise InputError(f"{path}: {error}") from error


def check_value(name: str, value: Any, parameter: Parameter) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(float(value)) < _LARGEST_VALUE:
        raise InputError(f"{name} must be a number smaller than {_LARGEST_VALUE:.0f}, not {value!r}")
    if not parameter.low < float(value) < parameter.high:
        limit = f"above {parameter.low:g}" + (f" and below {parameter.high:g}" if parameter.high < math.inf else "")
        raise InputError(f"{name} must be {limit}, not {value!r}")


def _text(raw: bytes) -> str:
    try:
        return raw.decode(json.detect_encoding(raw))
    except UnicodeDecodeError:
        # A legacy Windows code page. Only notes and units hold anything but ASCII, so a wrong guess does no harm.
        return raw.decode("cp1252", errors="replace")


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if key in content:
            raise InputError(f"the key {key!r} is given twice")
        content[key] = value
    return content


def _from_dict(content: Any) -> RadarParams:
    check_keys("the file", content, content)
    version = content.get("format_version", FORMAT_VERSION)
    if isinstance(version, bool) or not isinstance(version, int | float):
        raise InputError(f"format_version must be a number, not {version!r}")
    if version != FORMAT_VERSION:
        raise InputError(f"has format_version {version!r}, and this bayeskdp reads {FORMAT_VERSION}; upgrade bayeskdp")
    check_keys("the file", content, _KEYS, required=("format", "format_version", "model", "parameters"))
    if content["format"] != FORMAT:
        raise InputError(f"format must be {FORMAT!r}, not {content['format']!r}")
    optional = {key: content[key] for key in ("band", "widening", "fit", "draws") if key in content}
    return RadarParams(model=content["model"], values=content["parameters"], **optional)


def check_keys(where: str, given: Any, allowed: Collection[str], required: Collection[str] = ()) -> None:
    if not isinstance(given, Mapping):
        raise InputError(f"{where} must hold names and values, not a {type(given).__name__}")
    for key in given:
        if key not in allowed:
            near = difflib.get_close_matches(str(key).lower(), allowed, n=1)
            raise InputError(f"unknown key {key!r} in {where}" + (f"; did you mean {near[0]!r}?" if near else ""))
    if missing := [key for key in required if key not in given]:
        raise InputError(f"missing from {where}: {', '.join(missing)}")
