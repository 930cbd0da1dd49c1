"""A first look at one sweep: what in it is weather, and what the instrument has added to its phase along the rays."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality.blocks import Blocks, Mask, interpolate_to_gates, rises, summarise
from bayeskdp.quality.ramp import find_ramp
from bayeskdp.quality.steps import Steps, find_steps
from bayeskdp.quality.transmitters import injected_signal, interference
from bayeskdp.quality.weather import Verdict, filtered_gates, judge, possible_gates, speckled


class Survey(NamedTuple):
    """``phase`` and ``blocks`` are as measured, less the instrument's steps and ramp. ``blocks`` holds weather only."""

    period: float
    phase: Field
    blocks: Blocks
    rises: Field  # (rays, blocks) degrees from each block of weather to the next
    verdict: Verdict
    possible: Mask  # (rays, gates) by their RHOHV
    filtered: Mask  # (rays, gates) whose Z the radar has emptied
    injected: NDArray[np.bool_]  # (gates,) a test signal
    interference: Mask  # (rays, blocks)
    clutter: Mask  # (rays, blocks)
    steps: Steps
    in_ramp: NDArray[np.bool_]  # (blocks,) too steep to use
    ramp_km: float  # range out to which a ramp was removed; 0 for none


def survey_sweep(sweep: Sweep, period: float) -> Survey:
    possible, injected = possible_gates(sweep), injected_signal(sweep)
    filtered = filtered_gates(sweep, possible)
    candidate = possible & ~(filtered | injected)
    steps = find_steps(sweep, candidate, period)
    phase = sweep.phase - steps.phase if steps.at_km else sweep.phase
    blocks = summarise(sweep, phase, candidate & ~steps.unusable, period)
    spokes, clutter = interference(sweep, blocks, period), speckled(sweep, blocks)
    verdict = judge(blocks.without(spokes), sweep.neighbours)
    blocks = blocks.without(spokes | clutter | verdict.living)

    rise, in_ramp, ramp_km = rises(blocks, period), np.zeros(blocks.mean.shape[1], bool), 0.0
    if ramp := find_ramp(sweep, blocks, rise):
        phase, in_ramp = phase - interpolate_to_gates(ramp.phase[None], blocks.size, sweep.range_km.size), ramp.steep
        blocks = blocks.without(in_ramp)._replace(mean=blocks.mean - ramp.phase)
        rise = rises(blocks, period)
        ramp_km = float(sweep.range_km[0] + blocks.km * (np.flatnonzero(in_ramp | (ramp.phase != 0))[-1] + 1))
    return Survey(
        period, phase, blocks, rise, verdict, possible, filtered, injected, spokes, clutter, steps, in_ramp, ramp_km
    )
