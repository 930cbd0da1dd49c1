"""The flags that several commands share. A command takes a whole group by naming its dataclass as a parameter."""

import dataclasses
import functools
import inspect
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

from typer import Option

from bayeskdp.core.errors import InputError
from bayeskdp.core.options import Overrides

if TYPE_CHECKING:
    from bayeskdp.batch.recipe import Recipe

# Spelled out here, since the modules that own these lists import JAX.
Method = Literal["kalman", "particle", "moving-average", "iterative"]
Band = Literal["S", "C", "X"]
Route = Literal["nuts", "quick", "pmmh"]
Attenuation = Literal["kdp", "linear", "zphi", "none"]
Format = Literal["cfradial2", "cfradial1", "fm301", "odim", "zarr"]
PhaseUnits = Literal["degrees", "radians"]
RangeUnits = Literal["m", "km"]
RhohvUnits = Literal["fraction", "percent"]

OutputFolder = Annotated[Path, Option("-o", "--output", metavar="DIR", help="The folder to write to.")]
Seed = Annotated[int, Option(metavar="N", help="Of the random numbers.")]


@dataclasses.dataclass(frozen=True)
class ScanFlags:
    """What `estimate`, `fit` and `batch` can be told about a scan and its model."""

    model: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="guided (the default) shapes Kdp by Z and Zdr; phase does not; paper is the published model. "
            "my_module:NAME is a RadarModel of your own.",
        ),
    ] = None
    sweep: Annotated[int | None, Option(metavar="N", help="Take only this sweep, counted from 0.")] = None
    band: Annotated[Band | None, Option(case_sensitive=False, metavar="S|C|X", help="By default from the file.")] = None
    freezing_level: Annotated[
        float | None, Option(metavar="KM", help="Above sea level. Kdp cannot be negative below it.")
    ] = None
    seed: Seed = 0
    field: Annotated[
        list[str] | None,
        Option(
            metavar="ROLE=NAME",
            help="The field for phase, reflectivity, zdr, rhohv or snr. An empty name leaves it out. Repeatable.",
        ),
    ] = None
    phase_units: Annotated[PhaseUnits | None, Option(help="By default detected, as are the next six.")] = None
    range_units: Annotated[RangeUnits | None, Option(help="Of the range coordinate.")] = None
    rhohv_units: Annotated[RhohvUnits | None, Option(help="Of RHOHV.")] = None
    nodata: Annotated[
        list[float] | None, Option(metavar="VALUE", help="A further value that means no data. Repeatable.")
    ] = None
    period: Annotated[float | None, Option(metavar="180|360", help="Degrees after which the phase folds.")] = None
    phase_sign: Annotated[int | None, Option(metavar="1|-1", help="-1 where the phase falls with range.")] = None
    offset: Annotated[float | None, Option(metavar="DEGREES", help="The system phase.")] = None

    def keywords(self) -> dict[str, Any]:
        """As `bayeskdp.estimate` and `bayeskdp.fit` take them."""
        overrides = Overrides(
            fields=pairs("--field", self.field),
            phase_units=self.phase_units,
            range_units=self.range_units,
            rhohv_units=self.rhohv_units,
            nodata=tuple(self.nodata or ()),
            period=self.period,
            phase_sign=self.phase_sign,
            offset=self.offset,
        )
        given = {"model": self.model, "sweep": self.sweep, "band": self.band, "freezing_level_km": self.freezing_level}
        stated = {name: value for name, value in given.items() if value is not None}
        return stated | {"seed": self.seed, "overrides": overrides}


@dataclasses.dataclass(frozen=True)
class EstimateFlags:
    """How `estimate` and `batch` estimate, and what they write."""

    params: Annotated[
        Path | None,
        Option(metavar="radar.json", help="From `bayeskdp fit`. Without it, each scan gets a quick fit of its own."),
    ] = None
    calibration: Annotated[
        Path | None,
        Option(metavar="calibration.nc", help="From `bayeskdp calibrate`. It calibrates the corrected Z and Zdr."),
    ] = None
    method: Annotated[Method, Option(help="The last two are window filters, which give no intervals.")] = "kalman"
    level: Annotated[float, Option(metavar="SHARE", help="Of the posterior inside each interval.")] = 0.9
    attenuation: Annotated[Attenuation, Option(help="How attenuation follows from the phase.")] = "kdp"
    rain_rate: Annotated[bool, Option("--rain-rate", help="Also give the rain rate, with its interval.")] = False
    forward: Annotated[bool, Option("--forward", help="Run the forward filter alone, without smoothing.")] = False
    particles: Annotated[
        int | None, Option(metavar="N", help="For each ray. By default 256, or 1000 for the forward filter.")
    ] = None
    printed: Annotated[
        bool, Option("--printed", help="Use the paper's printed settings, for the file's band or else X.")
    ] = False
    format: Annotated[Format | None, Option(help="By default from the output's suffix; cfradial2 in a batch.")] = None

    def keywords(self) -> dict[str, Any]:
        """As `bayeskdp.estimate` takes them."""
        return {
            "calibration": self.calibration,
            "method": self.method,
            "level": self.level,
            "attenuation": None if self.attenuation == "none" else self.attenuation,
            "rain_rate": self.rain_rate,
            "smooth": False if self.forward else None,
            "particles": self.particles,
        }

    def recipe(self, scan: ScanFlags) -> "Recipe":
        from bayeskdp.batch.recipe import Recipe

        return Recipe.checked(self.params, self.printed, self.keywords() | scan.keywords())


def pairs(flag: str, items: Iterable[str] | None) -> dict[str, str]:
    """The repeats of a flag of the form ``KEY=VALUE``."""
    found: dict[str, str] = {}
    for item in items or ():
        key, equals, value = item.partition("=")
        if not (key and equals):
            raise InputError(f"{flag} takes a name and a value joined by '=', not {item!r}")
        if found.setdefault(key, value) != value:
            raise InputError(f"{flag} gives {key} twice")
    return found


def with_flag_groups(command: Callable[..., None]) -> Callable[..., None]:
    """Show Typer the fields of each dataclass parameter as flags, and hand the command the dataclass."""
    groups: dict[str, Any] = {}
    flat: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        if isinstance(parameter.annotation, type) and dataclasses.is_dataclass(parameter.annotation):
            groups[name] = parameter.annotation
            flat += inspect.signature(parameter.annotation).parameters.values()
        else:
            flat.append(parameter)

    @functools.wraps(command)
    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in dataclasses.fields(group)})
        command(**values)

    run.__signature__ = inspect.Signature([x.replace(kind=x.KEYWORD_ONLY) for x in flat])  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return run
