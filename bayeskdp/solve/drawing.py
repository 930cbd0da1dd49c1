"""Joint draws of a whole sweep, a few at a time, with the attenuation and the rain that go with each."""

from collections.abc import Iterator

import jax
import numpy as np
from numpy.typing import NDArray

import statespace
from bayeskdp.core.chunks import KALMAN_RAYS, Chunk, chunks, echo_ends, for_each
from bayeskdp.core.settings import Settings
from bayeskdp.core.sweep import Field
from bayeskdp.models.choice import Fitted
from bayeskdp.models.observing import explaining, observe
from bayeskdp.preparation import Prepared
from bayeskdp.products.derived import Derived
from bayeskdp.solve.engines import PARTICLE_RAYS, choose_engine
from bayeskdp.solve.retrieval import offset_uncertainty, solve_sweep
from bayeskdp.solve.sharing import patch_field, place_cells, scan_angles
from statespace import Quantities, Rays
from statespace.model import as_float32

UNITS = {"PHIDP": "degrees", "KDP": "degrees/km", "DELTA": "degrees", "PIA": "dB", "RATE": "mm/h"}

_GROUP = 8  # draws that share one draw of the parameters, and so one pass of the filter
_RAY_KM = 30.0  # the range at which rays are taken to share the errors of their own cores
_PARTICLES_FOR_A_DRAW = 32  # that look ahead; each joint draw runs its own filter


class Sampler:
    """Draw number i depends on the seed alone, so more draws only add to the first ones."""

    def __init__(self, prepared: Prepared, fitted: Fitted, settings: Settings) -> None:
        self.prepared, self.fitted, self.settings = prepared, fitted, settings
        self.solved = solve_sweep(prepared, fitted, settings)
        self.derived = Derived(prepared, self.solved.fields, settings)
        self._angles = scan_angles(prepared.sweep)
        self._directions = np.exp(1j * np.radians(self._angles)).astype(np.complex64)
        self._particles = choose_engine(fitted.model, settings, _PARTICLES_FOR_A_DRAW).particles
        self._width = min(PARTICLE_RAYS if self._particles else KALMAN_RAYS, len(self._angles))

    def draws(
        self, count: int, names: tuple[str, ...], wanted: NDArray[np.bool_] | None = None
    ) -> Iterator[dict[str, Field]]:
        """Each draw's named fields as (rays, gates). Only the ``wanted`` rays are drawn; by default all."""
        ends = echo_ends(self.prepared.clean.echo) * (True if wanted is None else wanted)
        observations = observe(self.prepared, self.fitted.model)
        with explaining(self.fitted.model):
            batches = {int(x.rays[0]): (x, observations.rays(x, self._width)) for x in chunks(ends, self._width)}
        size = 1 if self._particles else _GROUP
        for number in range(count):
            if number % size == 0:
                group = self._group(number // size, size, batches)
            rng = np.random.default_rng([self.settings.seed, number])
            yield self._finished(dict(zip(UNITS, group[:, number % size], strict=False)), names, rng)

    def _group(self, number: int, size: int, batches: dict[int, tuple[Chunk, Rays]]) -> Field:
        """Φdp, Kdp and δ as (3, size, rays, gates)."""
        model, stored, blank = self.fitted.model, self.fitted.params.draws, self.derived.blank
        values = as_float32(self.fitted.values | {name: row[number % len(row)] for name, row in stored.items()})
        key = jax.random.fold_in(jax.random.key(self.settings.seed), number)
        rows = 1 + max((chunk.gates for chunk, _ in batches.values()), default=0)
        cells = place_cells(self.prepared.sweep, rows, size, np.random.default_rng([self.settings.seed, number, 1]))
        group = np.full((len(Quantities._fields), size, *blank.shape), np.nan, np.float32)

        def work(chunk: Chunk) -> None:
            index, kept, rays = chunk.rays, min(chunk.gates, blank.shape[1]), batches[int(chunk.rays[0])][1]
            if self._particles:
                own_key = jax.random.fold_in(key, int(index[0]))
                drawn = np.array(statespace.particle_draw(model.declaration, values, rays, own_key, self._particles))[
                    :, None
                ]
            else:
                # All batches have one key, so that rays in one cell agree whichever batch they are in.
                streams = cells.streams(self._angles, np.resize(index, self._width), chunk.gates + 1)
                drawn = np.array(statespace.kalman_draws(model.declaration, values, rays, key, size, streams))
            group[:, :, index, :kept] = drawn[:, :, :kept, : index.size].mT

        with explaining(model):
            for_each(work, [chunk for chunk, _ in batches.values()], None)
        np.copyto(group, np.nan, where=blank)
        return group

    def _finished(self, drawn: dict[str, Field], names: tuple[str, ...], rng: np.random.Generator) -> dict[str, Field]:
        offset_rng, loss_rng, rate_rng = rng.spawn(3)
        drawn["PHIDP"] += offset_rng.normal(0, offset_uncertainty(self.prepared.clean))
        if misfit := self.solved.misfit:
            for name in ("KDP", "PHIDP"):
                misfit.widen(drawn[name], self.solved.fields[f"{name}_EST"], keep_positive=name == "KDP")
        if "PIA" in names:
            by_ray = patch_field(_RAY_KM * self._directions, loss_rng)
            drawn["PIA"] = self.derived.attenuation.draw(self._score(drawn, "PHIDP"), by_ray, loss_rng)
        if "RATE" in names:
            echo = self.prepared.sweep_fit.model.echo
            by_block = patch_field(echo.range_km * self._directions[echo.ray], rate_rng)
            drawn["RATE"] = self.derived.rain_rate.draw(self._score(drawn, "KDP"), by_block, rate_rng)
        return {name: drawn[name] for name in names}

    def _score(self, drawn: dict[str, Field], name: str) -> Field:
        """By how many standard deviations a draw departs from the estimate."""
        return (drawn[name] - self.solved.fields[f"{name}_EST"]) / (self.solved.fields[f"{name}_SD"] + 1e-9)
