"""A seeded study of the defects of real radars: the size, place and scene of each are drawn at random.

    python -m experiments.defects [--each 6] [--seed 0] [KIND...]

A case passes when its kind's demand is met in the gates that the defect touches, and the 90% intervals hold the truth
at 75% of those that have an estimate:

    repair    95% of them have an estimate, with at most 1.5 times the clean scene's Kdp error plus 0.02 degrees/km
    contain   they may be blank; the rest have at most 3 times that error plus 0.1 degrees/km
    tell      a warning or a refusal names the cause

The other gates must be as good as repaired.
"""

import argparse
import functools
import json
import warnings
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
from numpy.random import Generator
from numpy.typing import NDArray

import bayeskdp
from bayeskdp.simulation.settings import SceneSettings
from experiments import painting
from experiments.painting import Canvas, Damaged, canvas_of

RAYS, GATES = 144, 256  # one shape, so that one compiled program serves every case
_LEAST_ESTIMATED, _LEAST_HELD = 0.95, 0.75
_MOST_ERROR = {"repair": (1.5, 0.02), "contain": (3.0, 0.1)}  # times the clean error, plus degrees/km

_scene = functools.partial(SceneSettings, rays=RAYS, gates=GATES, noise_dbz_at_10km=-16.0)
_light = functools.partial(_scene, weather="stratiform")
SCENES = {
    "x_light": _light(seed=11, gate_m=150.0),
    "x_correlated": _light(seed=21, gate_m=150.0, offset=350.0, range_smoothing_gates=0.6, z_bias_db=1.5),
    "c_light": _light(seed=22, band="C", gate_m=250.0, offset=40.0, rain_factor=1.5, zdr_bias_db=-0.3),
    "x_storm": _scene(seed=23, gate_m=150.0, period=180.0, offset=70.0),
    "c_blocked": _scene(seed=24, band="C", gate_m=250.0, offset=200.0, z_bias_db=-3.0, blocked_sector=(100.0, 160.0)),
    "s_hail": _scene(seed=25, band="S", gate_m=300.0, offset=60.0, hail_dbz=60.0, pulses=32),
}
_LIGHT = ("x_light", "x_correlated", "c_light")

Adjust = Callable[[bayeskdp.RadarParams], bayeskdp.RadarParams]


class Kind(NamedTuple):
    paint: Callable[..., Damaged]
    demand: Literal["repair", "contain", "tell"]
    sizes: Callable[[Generator], dict[str, Any]] = lambda rng: {}
    scenes: tuple[str, ...] = tuple(SCENES)
    holds: tuple[str, ...] = ("KDP", "PHIDP", "PIA")
    word: str = ""  # that tells the cause
    clean_model: str = "guided"  # of the clean run that it is compared with
    self_fit: bool = False  # whether no parameters of the sound radar could be had


def _sizes(**spans: tuple[float, float]) -> Callable[[Generator], dict[str, Any]]:
    """Each is uniform over its span, and whole if both ends are. ``degrees`` and ``db`` take either sign."""

    def draw(rng: Generator) -> dict[str, Any]:
        sizes = {
            name: int(rng.integers(low, high + 1)) if isinstance(low, int) else round(rng.uniform(low, high), 2)
            for name, (low, high) in spans.items()
        }
        return {name: x * int(rng.choice([-1, 1])) if name in ("degrees", "db") else x for name, x in sizes.items()}

    return draw


def _spokes(rng: Generator) -> dict[str, Any]:
    rays = [int(first + ray) for first in rng.choice(RAYS - 4, 3) for ray in range(rng.integers(1, 4))]
    return _sizes(degrees=(40, 120), dbz_at_10km=(10, 20))(rng) | {"rays": rays}


_ANY = (0, 359)  # degrees of azimuth
KINDS = {
    kind.paint.__name__: kind
    for kind in (
        Kind(painting.kdp_under_the_phases_name, "repair"),
        Kind(painting.height_named_z, "repair"),
        Kind(painting.no_data_as_a_value, "repair", _sizes(top=(0, 1))),
        Kind(painting.z_missing, "repair", _sizes(first=_ANY, width=(20, 400)), holds=("KDP",), clean_model="phase"),
        Kind(painting.top_down_volume, "repair", _sizes(kdp=(-1.0, -0.2), first=_ANY, elevation=(12, 30))),
        Kind(painting.vertical_sweep, "repair"),
        Kind(painting.radome_panels, "repair", _sizes(degrees=(1.0, 5.0), panels=(1, 6), turn=_ANY)),
        Kind(painting.pulse_change, "repair", _sizes(degrees=(2.0, 12.0), km=(5.0, 25.0))),
        Kind(painting.smoothed_phase, "repair", _sizes(km=(1.0, 3.0)), _LIGHT, ("KDP", "PIA"), self_fit=True),
        Kind(painting.zdr_drifted, "repair", _sizes(db=(0.5, 1.5))),
        Kind(painting.rhohv_scaled, "repair", _sizes(factor=(0.5, 0.97))),
        Kind(painting.corrected_already, "tell", scenes=("x_storm",), word="already"),
        Kind(painting.other_band, "tell", _sizes(ghz=(13.0, 36.0)), word="GHz"),
        Kind(painting.insects, "repair", _sizes(km=(8, 18), degrees=(10, 70), zdr=(4.5, 7.0)), _LIGHT),
        Kind(painting.second_trip, "contain", _sizes(degrees=(40, 120), km=(14, 34), first=_ANY, dbz=(28, 36)), _LIGHT),
        Kind(painting.interference, "contain", _spokes, _LIGHT),
        Kind(painting.injected_signal, "contain", _sizes(degrees=(20, 120), km=(20, 37), length_km=(1.0, 3.0)), _LIGHT),
        Kind(
            painting.wind_farm,
            "contain",
            _sizes(first=_ANY, km=(8, 30), dbz=(35, 55), share=(0.2, 1.0), rhohv=(0.7, 0.98), scatter=(5, 60)),
            _LIGHT,
        ),
        Kind(painting.filtered_clutter, "contain", _sizes(first=_ANY, km=(3, 25), degrees_per_km=(-20, 40)), _LIGHT),
    )
}


class Case(NamedTuple):
    kind: str
    scene: str
    sizes: dict[str, Any]


def draw_cases(each: int, seed: int = 0, kinds: Iterable[str] = KINDS) -> Iterator[Case]:
    """Each kind has its own random stream, so its cases do not depend on which others are asked for."""
    for name in kinds:
        rng = np.random.default_rng([seed, zlib.crc32(name.encode())])
        for _ in range(each):
            yield Case(name, str(rng.choice(KINDS[name].scenes)), KINDS[name].sizes(rng))


@functools.cache
def clean_params(scene: str, model: str = "guided") -> bayeskdp.RadarParams:
    return bayeskdp.fit(canvas_of(SCENES[scene]).sweep, model=model, route="quick").params


def _sound_run(canvas: Canvas, case: Case, adjust: Adjust, kept: dict) -> xr.Dataset:
    model = KINDS[case.kind].clean_model
    if (key := (case.scene, model, int(canvas.scored.sum()))) not in kept:
        kept[key] = bayeskdp.estimate(canvas.sweep, adjust(clean_params(case.scene, model)))
    return kept[key]


def kdp_error(canvas: Canvas, result: xr.Dataset, gates: NDArray[np.bool_]) -> float:
    return float(np.sqrt(np.nanmean((result.KDP_EST.values - canvas.truth.KDP.values)[gates] ** 2)))


def share_held(canvas: Canvas, result: xr.Dataset, name: str, gates: NDArray[np.bool_]) -> float:
    lower, true, upper = (
        x.values[gates] for x in (result[f"{name}_LOWER"], canvas.truth[name], result[f"{name}_UPPER"])
    )
    return float(np.mean((lower <= true) & (true <= upper)))


def faults(case: Case, adjust: Adjust = lambda params: params, sound_runs: dict | None = None) -> list[str]:
    """What is wrong with the result; nothing if the case passes. Cases may share one ``sound_runs``, to save time."""
    kind, canvas = KINDS[case.kind], canvas_of(SCENES[case.scene])
    if kind.paint is painting.insects:
        canvas = canvas.dry_within(case.sizes["km"])
    scan, touched = kind.paint(canvas, **case.sizes)
    try:
        result = bayeskdp.estimate(scan, None if kind.self_fit else adjust(clean_params(case.scene)))
    except bayeskdp.InputError as error:
        return [] if kind.word and kind.word in str(error) else [f"refused: {error}"]
    if kind.demand == "tell":
        return [] if kind.word in " ".join(json.loads(result.attrs["bayeskdp_notes"])) else ["not told"]
    result = result["sweep_1"].to_dataset() if isinstance(result, xr.DataTree) else result
    clean = _sound_run(canvas, case, adjust, {} if sound_runs is None else sound_runs)

    estimated, inside, wrong = np.isfinite(result.KDP_EST.values), canvas.scored & touched, []
    for place, gates, demand in (("", inside, kind.demand), ("elsewhere ", canvas.scored & ~inside, "repair")):
        if demand == "repair" and (gates & estimated).sum() < _LEAST_ESTIMATED * gates.sum():
            wrong.append(f"{place}{estimated[gates].mean():.0%} estimated")
        if (gates := gates & estimated).any():
            before, after = kdp_error(canvas, clean, gates), kdp_error(canvas, result, gates)
            if after > _MOST_ERROR[demand][0] * before + _MOST_ERROR[demand][1]:
                wrong.append(f"{place}Kdp error {after:.2f} (clean {before:.2f})")
    for name in kind.holds if (gates := inside & estimated).any() else ():
        if (held := share_held(canvas, result, name, gates)) < _LEAST_HELD:
            wrong.append(f"{name} holds {held:.0%} (clean {share_held(canvas, clean, name, gates):.0%})")
    return wrong


def share_passed(each: int = 3, seed: int = 0, adjust: Adjust = lambda params: params) -> float:
    """Of ``each`` cases of every kind. ``adjust`` changes the parameters that were fitted to the clean scenes."""
    sound_runs: dict = {}
    with warnings.catch_warnings(action="ignore", category=bayeskdp.RadarWarning):
        return float(np.mean([not faults(case, adjust, sound_runs) for case in draw_cases(each, seed)]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", metavar="KIND", help=", ".join(KINDS))
    parser.add_argument("--each", type=int, default=6, help="cases of each kind")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore", bayeskdp.RadarWarning)
    cases, passed = list(draw_cases(options.each, options.seed, options.kinds or KINDS)), 0
    sound_runs: dict = {}
    for case in cases:
        if wrong := faults(case, sound_runs=sound_runs):
            print(f"{case.kind} on {case.scene} {case.sizes}: {'; '.join(wrong)}", flush=True)
        passed += not wrong
    print(f"{passed} of {len(cases)} pass ({passed / len(cases):.0%})")


if __name__ == "__main__":
    main()
