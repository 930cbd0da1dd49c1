"""A sweep made ready for one model: the record that passes from the covariates to the engines."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from bayeskdp.core.chunks import Chunk
from bayeskdp.core.sweep import Field
from bayeskdp.preparation import Prepared
from bayeskdp.quality.blocks import FEWEST_GATES
from bayeskdp.quality.smoothed import lost_noise
from statespace import Rays
from statespace.algebra import kept
from statespace.programs import ONE_CORE, QUICK_TO_COMPILE, jit_with


class Pieces(NamedTuple):
    """What covariates are made from: NumPy arrays for a sweep, then JAX arrays for a batch of its rays."""

    gates: dict[str, Any]  # (rays, gates), with the phase
    blocks: dict[str, Any]  # (rays, blocks)
    scalars: dict[str, Any]
    own: dict[str, Any]  # (rays, gates): the user's covariates, which are passed on as they are


class CovariateSet(NamedTuple):
    """A family of covariates, made in two steps: over the sweep in NumPy, then gate by gate inside the engine.

    ``terms`` sees its arrays turned to (gates, rays), and gives the covariates by name.
    """

    gather: Callable[[Prepared], Pieces]
    terms: Callable[[Pieces], dict[str, Array]]
    reads_moments: bool = False  # whether Z and Zdr shape the result


def common_pieces(prepared: Prepared) -> Pieces:
    scalars = {"gate_km": prepared.sweep.gate_km, "start_error": prepared.clean.offset_error}
    phase = prepared.clean.phase
    if prepared.clean.smoothed:
        phase = phase + lost_noise(phase.shape, prepared.sweep.gate_km)
    return Pieces({"phase": phase}, {}, scalars, {})


def _no_terms(pieces: Pieces) -> dict[str, Array]:
    return {}


PLAIN = CovariateSet(common_pieces, _no_terms)
"""Only what every model gets: ``gate_km`` and ``start_error``."""


def to_rays(covariates: CovariateSet, pieces: Pieces) -> Rays:
    gates, blocks, own = (
        {name: kept(x.T).astype(x.dtype) for name, x in group.items()}
        for group in (pieces.gates, pieces.blocks, pieces.own)
    )
    common = {name: pieces.scalars[name] for name in ("gate_km", "start_error")}
    return Rays(gates["phase"], common | covariates.terms(Pieces(gates, blocks, pieces.scalars, own)) | own)


_compiled_rays = jit_with(ONE_CORE | QUICK_TO_COMPILE, "covariates")(to_rays)


@dataclass(frozen=True)
class Observations:
    prepared: Prepared
    covariates: CovariateSet
    whole: Pieces

    @cached_property
    def _stacked(self) -> Field:
        return np.stack(list(self.whole.blocks.values()), dtype=np.float32)

    def pieces(self, chunk: Chunk, width: int) -> Pieces:
        """The chunk's part, padded. The shapes do not depend on the radar, so neither does the compiled program."""
        (gates, blocks, scalars, own), size = self.whole, self.prepared.clean.blocks.size
        rows = chunk.gates // min(size, FEWEST_GATES) + 2
        return Pieces(
            {name: chunk.cut(x, width, np.nan if x.dtype.kind == "f" else False) for name, x in gates.items()},
            dict(zip(blocks, chunk.cut_blocks(self._stacked, width, size, rows), strict=True)) if blocks else {},
            {name: np.float32(value) for name, value in scalars.items()},
            # Padded with one of their own values, since zero may be impossible for the user's model.
            {name: chunk.cut(x, width, x[0, 0]) for name, x in own.items()},
        )

    def rays(self, chunk: Chunk, width: int) -> Rays:
        """The chunk's rays, padded with empty gates and rays to (chunk.gates, width)."""
        return _compiled_rays(self.covariates, self.pieces(chunk, width))
