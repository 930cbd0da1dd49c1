"""A first look at one sweep: what in it is weather, and what it says of the instrument."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.quality import transmitters
from bayeskdp.quality.blocks import Blocks, Mask, candidates, interpolate_to_gates, summarise
from bayeskdp.quality.ramp import find_ramp
from bayeskdp.quality.steps import Steps, find_steps
from bayeskdp.quality.weather import Verdict, judge

_VERTICAL = 85.0  # degrees of elevation; above it drops look round, and give no differential phase


class Survey(NamedTuple):
    """``phase`` and ``blocks`` are as measured, less the instrument's steps and ramp. ``blocks`` holds weather only."""

    period: float
    phase: Field
    blocks: Blocks
    verdict: Verdict
    injected: NDArray[np.bool_]  # (gates,) a test signal
    interference: Mask  # (rays, blocks)
    steps: Steps
    in_ramp: NDArray[np.bool_]  # (blocks,) too steep to use
    ramp_km: float  # range out to which a ramp was removed; 0 for none


def survey_sweep(sweep: Sweep, period: float) -> Survey:
    possible, injected = candidates(sweep), transmitters.injected_signal(sweep)
    if sweep.elevation is not None:
        possible &= ~(np.abs(sweep.elevation - 90) < 90 - _VERTICAL)[:, None]
    steps = find_steps(sweep, possible & ~injected, period)
    phase = sweep.phase - steps.phase if steps.at_km else sweep.phase
    blocks = summarise(sweep, phase, possible & ~(injected | steps.unusable), period)._replace(candidate=possible)
    interference = transmitters.interference(sweep, blocks, period)
    verdict = judge(blocks.without(interference), sweep.neighbours)
    blocks = blocks.without(interference | verdict.living)

    in_ramp, ramp_km = np.zeros(blocks.mean.shape[1], bool), 0.0
    if ramp := find_ramp(sweep, blocks, period):
        phase, in_ramp = phase - interpolate_to_gates(ramp.phase[None], blocks.size, sweep.range_km.size), ramp.steep
        blocks = blocks.without(in_ramp)._replace(mean=blocks.mean - ramp.phase)
        ramp_km = float(sweep.range_km[0] + blocks.km * (np.flatnonzero(in_ramp | (ramp.phase != 0))[-1] + 1))
    return Survey(period, phase, blocks, verdict, injected, interference, steps, in_ramp, ramp_km)
