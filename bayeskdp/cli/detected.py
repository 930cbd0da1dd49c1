"""What `estimate` read off a scan, in a few lines however many sweeps it has."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

_MOST_VARIANTS = 3  # of one fact among the sweeps; the output file has them all


def describe(sweeps: Mapping[str, Mapping[str, Any]]) -> Iterator[str]:
    """``sweeps`` holds each sweep's ``bayeskdp_detected`` by its number."""
    yield f"Detected in sweep{'s' * (len(sweeps) > 1)} {_runs(sweeps)}:"
    facts = {number: _facts(found) for number, found in sweeps.items()}
    for label in next(iter(facts.values())):
        variants: dict[str, list[str]] = {}
        for number, texts in facts.items():
            variants.setdefault(texts[label], []).append(number)
        for row, (text, numbers) in enumerate(list(variants.items())[:_MOST_VARIANTS]):
            yield f"  {'' if row else label:9}{text}" + (f" [{_runs(numbers)}]" if len(variants) > 1 else "")
        if len(variants) > _MOST_VARIANTS:
            yield f"  {'':9}and {len(variants) - _MOST_VARIANTS} more, in the output's attribute bayeskdp_detected"
    if offsets := [found["offset"] for found in sweeps.values() if math.isfinite(found["offset"])]:
        period = next(iter(sweeps.values()))["period"]
        beside_first = [offset - period * round((offset - offsets[0]) / period) for offset in offsets]
        yield f"  {'offset':9}{_span(beside_first)} degrees"
    if ramps := [found["ramp_km"] for found in sweeps.values() if found.get("ramp_km")]:
        yield f"  {'ramp':9}the instrument's own rise of phase is removed out to {_span(ramps)} km"


def _facts(found: Mapping[str, Any]) -> dict[str, str]:
    fields = (f"{key.removesuffix('_field')}={name}" for key, name in found.items() if key.endswith("_field"))
    units = (f"{key.removesuffix('_units')} in {unit}" for key, unit in found.items() if key.endswith("_units"))
    return {
        "fields": ", ".join(fields),
        "units": ", ".join(units),
        "no data": str(found.get("nodata")),
        "band": str(found.get("band")),
        "phase": f"period {found['period']:g} degrees, {'rising' if found['phase_sign'] > 0 else 'falling'} with range",
    }


def _span(values: list[float]) -> str:
    return " to ".join(dict.fromkeys(f"{value:.1f}" for value in (min(values), max(values))))


def _runs(numbers: Iterable[str]) -> str:
    """Such as ``0, 2, 4-10``."""
    runs: list[list[int]] = []
    for number in sorted(map(int, numbers)):
        if runs and number == runs[-1][-1] + 1:
            runs[-1].append(number)
        else:
            runs.append([number])
    return ", ".join(f"{run[0]}-{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
