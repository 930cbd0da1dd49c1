"""The flags for what is read from a radar's file, and what is written to ours."""

import dataclasses
from typing import TYPE_CHECKING, Annotated

from typer import Option

from bayeskdp.core.errors import InputError

if TYPE_CHECKING:
    from bayeskdp.io.export import Export

SiteFlag = Annotated[
    str | None,
    Option(metavar="LAT,LON,METRES", help="The radar's position and altitude, where its file has none or a wrong one."),
]


@dataclasses.dataclass(frozen=True)
class OutputFlags:
    """What `estimate` and `batch` put in their files."""

    fields: Annotated[
        list[str] | None,
        Option(metavar="NAME,NAME", help="Write only these fields. * stands for any letters, as in 'KDP_*,DBZH'."),
    ] = None
    packed: Annotated[
        bool, Option("--packed", help="Round the estimates far within their errors, and compress the file.")
    ] = False
    as_kdp: Annotated[bool, Option("--as-kdp", help="Write KDP_EST as KDP too. The radar's own becomes KDP_INPUT.")] = (
        False
    )

    def export(self) -> "Export":
        from bayeskdp.io.export import Export

        names = [name.strip() for item in self.fields for name in item.split(",")] if self.fields else None
        return Export.checked(names, self.packed, self.as_kdp)


def parse_site(text: str | None) -> tuple[float, float, float] | None:
    from bayeskdp.io.site import checked_site

    try:
        numbers = None if text is None else [float(part) for part in text.split(",")]
    except ValueError as error:
        raise InputError(f"a site is three numbers joined by commas, as in 34.93,-86.08,566, not {text!r}") from error
    return checked_site(numbers)
