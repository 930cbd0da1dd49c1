"""One sweep's echo with a value for each unknown, on which the forward model can run."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayeskdp.core.sweep import Field, Sweep
from bayeskdp.physics.bands import band_of
from bayeskdp.physics.drops import RainTable
from bayeskdp.quality.blocks import Mask
from bayeskdp.quality.contents import BeamContents, beam_contents
from bayeskdp.quality.melting import MeltingLayer
from bayeskdp.rain.echo import Echo
from bayeskdp.rain.forward import Corrected, Drops, Rain, Unknowns, drops_of, rain_of

# The most of a beam in plain rain that may be something else; chosen.
_MOST_HAIL, _MOST_SNOW = 0.2, 0.05
_MOST_SNOW_UNDER_A_GUESS = 0.3  # a guessed layer leaves no block as sure
_LOWEST_LEVEL_SHARE = 0.6  # cos² of 39°
_SHORTEST_PATH = 1.0  # degrees; less is too noisy to scale the model's path


class Paths(NamedTuple):
    """The two-way loss up to each block, in dB."""

    z: Field
    zdr: Field
    melting: Field  # the part of `z` from melting snow
    hail: Field


class Trial(NamedTuple):
    """The blocks, as one value of the unknowns has them."""

    shared: Unknowns
    paths: Paths
    contents: BeamContents
    plain_rain: Mask
    zdr: Field  # corrected
    drops: Drops


@dataclass(frozen=True)
class SweepModel:
    sweep: Sweep
    layer: MeltingLayer
    echo: Echo
    table: RainTable
    shared: Unknowns
    corrected: Corrected
    blockage: Field  # dB, as (rays, `blockage.RANGE_EDGES_KM`)
    radome: Field  # dB by which each ray's Zdr passes the sweep's bias

    def trial(self, paths: Paths) -> Trial:
        """Correct the moments, given the loss up to each block, and find what they say."""
        echo, shared, thaw = self.echo, self.shared, self.layer.top_km > self.sweep.altitude_km
        dbz = echo.dbz + paths.z * (not self.corrected.z) + self.blockage.take(echo.cell) - shared.z_bias
        zdr = echo.zdr + paths.zdr * (not self.corrected.zdr) - self.radome.take(echo.ray) - shared.zdr_bias
        contents = beam_contents(self.layer, BeamContents(*echo.by_height), echo.range_km, dbz, echo.rhohv, thaw)
        most_snow = _MOST_SNOW_UNDER_A_GUESS if self.layer.source == "guess" else _MOST_SNOW
        plain = (contents.hail < _MOST_HAIL) & (contents.melting + contents.ice < most_snow)
        plain &= echo.pure & (echo.level_share > _LOWEST_LEVEL_SHARE)
        drops = drops_of(echo, self.table, shared, contents, dbz, zdr, paths.zdr)
        return Trial(shared, paths, contents, plain, zdr, drops)

    def rain(self, trial: Trial, kdp: Field, kdp_sd: Field) -> Rain:
        """Given the Kdp of the phase. Where the radar's band is unknown, C band stands in."""
        echo, band, phase = self.echo, self.sweep.band or "C", (x / self.echo.level_share for x in (kdp, kdp_sd))
        return rain_of(echo, band, self.table, self.shared, trial.contents, trial.drops, trial.paths.z, *phase)

    def first_trial(self) -> Trial:
        """With the customary α and β."""
        band, ice = band_of(self.sweep.band), BeamContents(*self.echo.by_height).ice
        degrees = self.echo.so_far(self.echo.rise * (1 - ice), 1.0)
        return self.trial(Paths(band.alpha * degrees, band.beta * degrees, 0 * degrees, 0 * degrees))

    def next_trial(self, last: Trial) -> Trial:
        """The drops of the last trial give the mean cost of a degree so far, and the measured phase the degrees."""
        echo, liquid = self.echo, 1 - last.contents.ice
        rain = self.rain(last, echo.slope, echo.slope_sd)
        delta = liquid * echo.level_share * self.table.delta.at(rain.place, echo.temperature_c)
        measured = np.maximum(echo.so_far(liquid * echo.rise, 1.0) - delta, 0)
        degrees = 2 * echo.block_km * liquid * echo.level_share * rain.kdp
        sums = echo.so_far(np.array([degrees, rain.loss, rain.zdr_loss, rain.melting_loss, rain.hail_loss]))
        return self.trial(Paths(*sums[1:] * ((measured + _SHORTEST_PATH) / (sums[0] + _SHORTEST_PATH))))
