"""Is this weather? What the moments of a block and of those around it say, before its phase is unfolded."""

from typing import NamedTuple

import numpy as np

from bayeskdp.core.neighbours import Neighbours
from bayeskdp.core.sweep import Field
from bayeskdp.quality.blocks import Blocks, Mask

_LIGHT_RAIN_DBZ = (15.0, 32.0)
_ATTENUATING_DBZ = 40.0
_LIGHT_RAIN_RHOHV = 0.96
_LIGHT_RAIN_ZDR, _ZDR_PER_DB = 0.5, 0.035  # dB in the middle of that span, and its slope; from T-matrix rain
_ZDR_BIASES = (-3.0, 3.0)  # dB; a median beyond these is of insects, not of a biased radar
_LEAST_BIAS = -0.5  # dB
_FEWEST_BLOCKS = 30  # for a median

# Insects and birds are weak, and far flatter than drops of that Z. Chosen on WSR-88D and Monte Lema summer scans.
_STRONGEST_LIFE_DBZ = 30.0
_LIVING_ZDR = 3.2  # dB; melting snow seldom passes it
_ZDR_PER_RHOHV = (0.95, 40.0)  # above this RHOHV, so many dB more are allowed for each unit: big drops and plates
_CALM_SPREAD = 4.0  # degrees; with that RHOHV, so smooth a phase is of crystals or drops whatever their Zdr
_SWARM = 0.4  # share of the surrounding echo that must look alive for a block among it to count as alive too
_SURE_SHARE = 0.75  # of the surrounding echo that is weather, for a block to speak for the instrument
_SURE_RHOHV = 0.95
_AROUND = (1.0, 1.0, 1.0, 1.0, 1.0)  # the surroundings: five rays by five blocks


class Verdict(NamedTuple):
    """Each (rays, blocks)."""

    living: Mask  # insects or birds
    company: Field  # the share of the surrounding echo that looks like weather
    sure: Mask  # plain precipitation, which alone may set the sign and the offset


def around(neighbours: Neighbours, mask: Mask) -> Field:
    """How many blocks of the surroundings have ``mask``."""
    across = np.pad(neighbours.weighted_sum(mask.astype(np.float32), _AROUND), ((0, 0), (len(_AROUND) // 2,) * 2))
    return sum(
        (across[:, shift : shift + mask.shape[1]] for shift in range(1, len(_AROUND))), across[:, : mask.shape[1]]
    )


def zdr_bias(blocks: Blocks) -> float:
    """Roughly, in dB, from the Zdr of the light rain and snow that each ray meets before its first strong echo."""
    low, high = _LIGHT_RAIN_DBZ
    light = blocks.weather & (blocks.dbz > low) & ~(blocks.rhohv < _LIGHT_RAIN_RHOHV) & np.isfinite(blocks.zdr)
    light &= blocks.dbz < high
    unattenuated = light & ~np.logical_or.accumulate(blocks.weather & (blocks.dbz > _ATTENUATING_DBZ), axis=1)
    # Attenuation lowers Zdr, so echo behind a core can only show a bias that is positive.
    for picked, least in ((unattenuated, _ZDR_BIASES[0]), (light, 0.0)):
        if np.count_nonzero(picked) >= _FEWEST_BLOCKS:
            expected = _LIGHT_RAIN_ZDR + _ZDR_PER_DB * (blocks.dbz[picked] - (low + high) / 2)
            return float(np.clip(np.median(blocks.zdr[picked] - expected), least, _ZDR_BIASES[1]))
    return 0.0


def judge(blocks: Blocks, neighbours: Neighbours) -> Verdict:
    knee, slope = _ZDR_PER_RHOHV
    weak, echo = ~(blocks.dbz >= _STRONGEST_LIFE_DBZ), blocks.samples > 0
    # Attenuation only lowers Zdr, so a low median must not make the rain in front of the storm look alive.
    limit = max(zdr_bias(blocks), _LEAST_BIAS) + _LIVING_ZDR + slope * np.fmax(blocks.rhohv - knee, 0)
    calm = (blocks.rhohv > knee) & (blocks.spread < _CALM_SPREAD)
    flat = echo & weak & (blocks.zdr > limit) & ~calm
    count = np.maximum(around(neighbours, echo), 1)
    living = np.zeros_like(flat)
    if flat.any():
        living = echo & weak & (around(neighbours, flat) > _SWARM * count) & (flat | ~(blocks.rhohv > knee))
    company = around(neighbours, blocks.weather & ~living) / count
    sure = blocks.weather & ~(living | flat) & (company > _SURE_SHARE) & ~(blocks.rhohv < _SURE_RHOHV)
    sure |= blocks.weather & (company > _SURE_SHARE) & (blocks.dbz > _ATTENUATING_DBZ)  # big drops lower RHOHV
    return Verdict(living, company, sure)
