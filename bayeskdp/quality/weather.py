"""Is this weather? What the moments of a gate, or of a block and those around it, say before the phase is unfolded."""

import math
from typing import NamedTuple

import numpy as np

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import RAIN_RHOHV, Blocks, Mask, any_in_window, block_size, block_sums, to_gates

CORE_DBZ = 40.0  # from here on, echo is a convective core
LOWEST_RHOHV = 0.7  # of a gate; below this even hail cores are rare, and the phase noise passes 15 degrees
_VERTICAL = 85.0  # degrees of elevation; above it drops look round, and give no differential phase
_LONGEST_CLUTTER_KM = 10.0  # of unbroken phase without Z; the real scans that keep DBTH show up to 5 km

# Insects and birds are weak, and far flatter than drops of that Z. Chosen on WSR-88D and Monte Lema summer scans.
_STRONGEST_LIFE_DBZ = 30.0
_LIVING_ZDR = 3.5  # dB; melting snow seldom passes it
_ZDR_PER_RHOHV = 80.0  # dB more for each unit of RHOHV above that of rain: big drops, plates, and a biased Zdr
_SWARM = 0.4  # share of the surrounding echo that must look alive for a block among it to count as alive too
_SURE_SHARE = 0.75  # of the surrounding echo that is weather, for a block to speak for the instrument
_AROUND = 5  # the surroundings are this many rays by this many blocks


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
        possible[np.abs(sweep.elevation - 90) < 90 - _VERTICAL] = False
    return possible


def filtered_gates(sweep: Sweep, possible: Mask) -> Mask:
    """Those whose Z the radar has emptied while their phase stayed: it is the phase of clutter or noise.

    Z can also be lost where there is rain. That shows as stretches far longer than clutter's, which are kept, and
    with them every ray that has no Z at all.
    """
    if sweep.reflectivity is None:
        return np.zeros_like(possible)
    no_z, size = np.isnan(sweep.reflectivity), block_size(sweep.gate_km)
    filtered, longest = possible & no_z, math.ceil(_LONGEST_CLUTTER_KM / (size * sweep.gate_km))
    if filtered.any() and (long := ~any_in_window(block_sums(filtered, size) <= size / 2, longest)).any():
        lost = any_in_window(np.pad(long, ((0, 0), (longest - 1,) * 2)), longest) | no_z.all(axis=1, keepdims=True)
        filtered &= ~to_gates(lost, size, sweep.range_km.size)
    return filtered


def _around(neighbours: Neighbours, mask: Mask) -> Field:
    """How many blocks of the surroundings are in the mask."""
    own = mask.view(np.uint8)
    along = own.copy()
    for shift in range(1, _AROUND // 2 + 1):
        along[:, shift:] += own[:, :-shift]
        along[:, :-shift] += own[:, shift:]
    return neighbours.weighted_sum(along.astype(np.float32), (1.0,) * _AROUND)


def judge(blocks: Blocks, neighbours: Neighbours) -> Verdict:
    echo, pure = blocks.samples > 0, blocks.rhohv > RAIN_RHOHV
    weak = echo & ~(blocks.dbz >= _STRONGEST_LIFE_DBZ)
    flat = weak & (blocks.zdr > _LIVING_ZDR + _ZDR_PER_RHOHV * np.fmax(blocks.rhohv - RAIN_RHOHV, 0))
    count = np.maximum(_around(neighbours, echo), 1)
    living = weak & (_around(neighbours, flat) > _SWARM * count) & (flat | ~pure)
    company = _around(neighbours, blocks.weather & ~living) / count
    plain = ~(living | flat | (blocks.rhohv < RAIN_RHOHV)) | (blocks.dbz > CORE_DBZ)  # big drops lower RHOHV
    return Verdict(living, company, blocks.weather & plain & (company > _SURE_SHARE))
