"""All that decides a result besides the scan itself: checked once, then run on any number of scans."""

import dataclasses
import hashlib
import inspect
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides
from bayeskdp.core.settings import Progress, Settings, check_choice
from bayeskdp.estimation import estimate
from bayeskdp.io.atomic import PathLike
from bayeskdp.io.layout import build_volume, select_sweeps, sweep_names
from bayeskdp.io.names import ROLES
from bayeskdp.io.reading import open_radar
from bayeskdp.io.site import Site
from bayeskdp.io.units import find_band
from bayeskdp.models.choice import choose, find_model, fingerprint
from bayeskdp.models.params import RadarParams, printed_params
from bayeskdp.quality.correction import load_calibration


@dataclasses.dataclass(frozen=True)
class Recipe:
    """``options`` holds every keyword of `estimate`. ``printed`` stands for the paper's settings at the scan's band."""

    params: RadarParams | None
    printed: bool
    options: Mapping[str, Any]
    site: Site | None = None  # in place of the files' own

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

        if full["calibration"] is not None:  # loaded now, so that the workers need not see its file
            full["calibration"] = load_calibration(full["calibration"])
        loaded = choose(full["model"], printed_params() if printed else params)[1]
        return cls(None if printed else loaded, printed, full)

    def content(self) -> dict[str, Any]:
        """Plain data that is equal for two recipes only if they give the same result."""
        options = {**self.options, "overrides": dataclasses.asdict(self.options["overrides"])}
        options["model"] = options["model"] and fingerprint(find_model(options["model"]))
        if (calibration := options.pop("calibration")) is not None:
            options["calibration"] = hashlib.sha256(repr(calibration.to_dict()).encode()).hexdigest()
        params = self.params.to_dict() if self.params else None
        return {"version": __version__, "params": params, "printed": self.printed, "site": self.site, **options}

    def run(self, files: Sequence[Path], progress: Progress | None = None) -> xr.DataTree:
        if progress:
            progress("Reading", 0)
        scan = _read(files, sweep := self.options["sweep"], self.site)
        params = self.params
        if self.printed:
            band = self.options["band"] or find_band(scan[sweep_names(scan)[0]].to_dataset(), scan.to_dataset())[0]
            params = printed_params((band or "X").upper())
        if progress:
            progress("Preparing", 0)
        result = estimate(scan, params, progress=progress, **self.options)
        return result if sweep is None else _only(result, sweep)


def _read(files: Sequence[Path], sweep: int | None, site: Site | None) -> xr.DataTree:
    """The whole volume, since the other sweeps tell the phase's sign and the melting layer; else the wanted one."""
    try:
        return open_radar(files, site=site)
    except InputError:
        if sweep is None:
            raise
        return open_radar(files, sweep=sweep, site=site)


def _only(tree: xr.DataTree, sweep: int) -> xr.DataTree:
    sweeps = sweep_names(tree)
    groups = {node.relative_to(tree): node.to_dataset(inherit=False) for node in tree.descendants}
    [name] = select_sweeps(sweeps, sweep)
    kept = build_volume(tree.to_dataset(), {name: groups[name]}, {k: x for k, x in groups.items() if k not in sweeps})
    kept.encoding = tree.encoding
    return kept


def stored_inputs(params: object, calibration: object) -> list[Path]:
    """The files that these options name, if any: inputs like the radar's files."""
    given = {"radar.json": params, "calibration.nc": calibration}
    paths = {name: Path(x).expanduser() for name, x in given.items() if isinstance(x, str | os.PathLike)}
    return [path / name if path.is_dir() else path for name, path in paths.items()]
