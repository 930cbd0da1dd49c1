"""Is this weather? What the moments of a gate, or of a block and those around it, say before the phase is unfolded."""

import math
from typing import NamedTuple

import numpy as np

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.io.layout import VERTICAL_ELEVATION
from bayeskdp.quality.blocks import (
    FEWEST_GATES,
    PURE_RHOHV,
    RAIN_RHOHV,
    Blocks,
    Mask,
    any_in_window,
    block_size,
    block_sums,
    to_gates,
)

CORE_DBZ = 40.0  # from here on, echo is a convective core
LOWEST_RHOHV = 0.7  # of a gate; below this even hail cores are rare, and the phase noise passes 15 degrees
_LONGEST_CLUTTER_KM = 10.0  # of unbroken phase without Z; chosen, and longer than any in the real scans that we have
_THRESHOLD_DBZ = 0.0  # a sweep with no weaker Z has been cut at a threshold, and not at the receiver's noise
_FADED_DB = 6.0  # above that threshold; chosen: Z seldom falls further from one gate to the next

# Insects and birds are weak, and far flatter than drops of that Z. Chosen on WSR-88D and Monte Lema summer scans.
_STRONGEST_LIFE_DBZ = 30.0
_LIVING_ZDR = 3.2  # dB; melting snow seldom passes it
_ZDR_PER_RHOHV = 80.0  # dB more for each unit of RHOHV above that of rain: big drops, plates, and a biased Zdr
_SWARM = 0.4  # share of the surrounding echo that must look alive for a block among it to count as alive too
_SURE_SHARE = 0.75  # of the surrounding echo that is weather, for a block to speak for the instrument
_AROUND = 5  # the surroundings are this many rays by this many blocks

# Wind farms and other clutter that passes the filter. Chosen on simulated farms and on real hail storms.
_STRONG_DBZ = 35.0  # weaker clutter cannot pass for a core
_SPECKLE_DB = 7.0  # mean size of the second difference of Z along the ray; real cores show 2 to 4
_FEWEST_SPECKLED, _SPECKLED_SHARE = 4, 0.6  # blocks of the surroundings, and their share of its strong ones


class Verdict(NamedTuple):
    """Each (rays, blocks)."""

    living: Mask  # insects or birds
    company: Field  # the share of the surrounding echo that looks like weather
    sure: Mask  # plain precipitation, which alone may set the offset


def possible_gates(sweep: Sweep) -> Mask:
    """Those with a phase, and with an RHOHV that weather could have."""
    possible = np.isfinite(sweep.phase)
    if sweep.rhohv is not None:
        possible &= ~(sweep.rhohv < LOWEST_RHOHV)
    if sweep.elevation is not None:
        possible[np.abs(sweep.elevation - 90) < 90 - VERTICAL_ELEVATION] = False
    return possible


def filtered_gates(sweep: Sweep, possible: Mask) -> Mask:
    """Those whose Z the radar has emptied while their phase stayed: it is the phase of clutter or noise.

    Z can also be lost where there is rain. That shows as stretches far longer than clutter's, which are kept, and
    with them every ray that has no Z at all. So are the gates behind a Z that has faded to the file's threshold.
    """
    if sweep.reflectivity is None:
        return np.zeros_like(possible)
    no_z, size = np.isnan(sweep.reflectivity), block_size(sweep.gate_km)
    filtered, longest = possible & no_z, math.ceil(_LONGEST_CLUTTER_KM / (size * sweep.gate_km))
    if filtered.any() and (long := ~any_in_window(block_sums(filtered, size) <= size / 2, longest)).any():
        lost = any_in_window(np.pad(long, ((0, 0), (longest - 1,) * 2)), longest) | no_z.all(axis=1, keepdims=True)
        filtered &= ~to_gates(lost, size, sweep.range_km.size)
    if filtered.any() and (lowest := np.fmin.reduce(sweep.reflectivity, axis=None)) > _THRESHOLD_DBZ:
        before = np.maximum.accumulate(np.where(no_z, 0, np.arange(no_z.shape[1])), axis=1)
        filtered &= ~(np.take_along_axis(sweep.reflectivity, before, axis=1) < lowest + _FADED_DB)
    return filtered


def _around(neighbours: Neighbours, mask: Mask) -> Field:
    """How many blocks of the surroundings are in the mask."""
    own = mask.view(np.uint8)
    along = own.copy()
    for shift in range(1, _AROUND // 2 + 1):
        along[:, shift:] += own[:, :-shift]
        along[:, :-shift] += own[:, shift:]
    return neighbours.weighted_sum(along.astype(np.float32), (1.0,) * _AROUND)


def speckled(sweep: Sweep, blocks: Blocks) -> Mask:
    """Patches of strong echo with a low RHOHV whose Z jumps from gate to gate. Hail has a smooth Z."""
    strong, found = blocks.dbz > _STRONG_DBZ, np.zeros_like(blocks.weather)
    rays, at = np.divmod(np.flatnonzero(strong & ~(blocks.rhohv > PURE_RHOHV)), strong.shape[1])
    if sweep.reflectivity is None or sweep.rhohv is None or blocks.size < FEWEST_GATES:
        return found
    gates = np.clip(at[:, None] * blocks.size + np.arange(-1, blocks.size + 1), 0, sweep.range_km.size - 1)
    found[rays, at] = np.abs(np.diff(sweep.reflectivity[rays[:, None], gates], 2)).mean(axis=1) > _SPECKLE_DB
    if np.count_nonzero(found) < _FEWEST_SPECKLED:
        return np.zeros_like(found)
    count = _around(sweep.neighbours, found)
    patch = (count >= _FEWEST_SPECKLED) & (count > _SPECKLED_SHARE * _around(sweep.neighbours, strong))
    return patch & (blocks.samples > 0) & ~(blocks.rhohv > PURE_RHOHV)


def judge(blocks: Blocks, neighbours: Neighbours) -> Verdict:
    echo, pure = blocks.samples > 0, blocks.rhohv > RAIN_RHOHV
    weak = echo & ~(blocks.dbz >= _STRONGEST_LIFE_DBZ)
    flat = weak & (blocks.zdr > _LIVING_ZDR + _ZDR_PER_RHOHV * np.fmax(blocks.rhohv - RAIN_RHOHV, 0))
    count = np.maximum(_around(neighbours, echo), 1)
    living = weak & (_around(neighbours, flat) > _SWARM * count) & (flat | ~pure)
    company = _around(neighbours, blocks.weather & ~living) / count
    plain = ~(living | flat | (blocks.rhohv < RAIN_RHOHV)) | (blocks.dbz > CORE_DBZ)  # big drops lower RHOHV
    return Verdict(living, company, blocks.weather & plain & (company > _SURE_SHARE))
