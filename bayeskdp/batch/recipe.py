"""All that decides a result besides the scan itself: checked once, then run on any number of scans."""

import dataclasses
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.estimation import Progress, estimate
from bayeskdp.io.atomic import PathLike
from bayeskdp.io.layout import sweep_names
from bayeskdp.io.names import ROLES
from bayeskdp.io.reading import open_radar
from bayeskdp.io.units import find_band
from bayeskdp.models.params import RadarParams, load_params, printed_params
from bayeskdp.solve.engines import MODELS, Settings, check_choice, covariates_of


@dataclasses.dataclass(frozen=True)
class Recipe:
    """``options`` holds every keyword of `estimate`. ``printed`` stands for the paper's settings at the scan's band."""

    params: RadarParams | None
    printed: bool
    options: Mapping[str, Any]

    @classmethod
    def checked(cls, params: RadarParams | PathLike | None, printed: bool, options: Mapping[str, Any]) -> "Recipe":
        """Refuse now what every scan would refuse after it was read."""
        if printed and params is not None:
            raise InputError("--printed and --params both give the parameters; choose one")
        call = inspect.signature(estimate).bind(None, None, **options)
        call.apply_defaults()
        full = {name: value for name, value in call.kwargs.items() if name != "progress"}
        full["overrides"] = full["overrides"] or Overrides()
        Settings(**{field.name: full[field.name] for field in dataclasses.fields(Settings) if field.name in full})
        for role in full["overrides"].fields:
            check_choice("a field's role", role, ROLES)

        loaded = load_params(params) if isinstance(params, str | os.PathLike) else params
        if (model := full["model"]) is not None:
            check_choice("model", model, MODELS)
            fitted = "paper" if printed else loaded and covariates_of(loaded.model)
            if fitted and fitted != model:
                source = f"{params}: " if isinstance(params, str | os.PathLike) else ""
                raise InputError(f"{source}the parameters are for the {fitted} model, not {model}")
        return cls(loaded, printed, full)

    def content(self) -> dict[str, Any]:
        """Plain data that is equal for two recipes only if they give the same result."""
        options = {**self.options, "overrides": dataclasses.asdict(self.options["overrides"])}
        params = self.params.to_dict() if self.params else None
        return {"version": __version__, "params": params, "printed": self.printed, **options}

    def run(self, files: Sequence[Path], progress: Progress | None = None) -> xr.DataTree:
        if progress:
            progress("Reading", 0)
        scan = open_radar(files, sweep=self.options["sweep"])
        params = self.params
        if self.printed:
            band = self.options["band"] or find_band(scan[sweep_names(scan)[0]].to_dataset(), scan.to_dataset())[0]
            params = printed_params((band or "X").upper())
        if progress:
            progress("Preparing", 0)
        return estimate(scan, params, progress=progress, **self.options)


def params_files(params: RadarParams | PathLike | None) -> list[Path]:
    """The file that `load_params` would read, if any: an input like the radar's files."""
    if not isinstance(params, str | os.PathLike):
        return []
    path = Path(params).expanduser()
    return [path / "radar.json" if path.is_dir() else path]
