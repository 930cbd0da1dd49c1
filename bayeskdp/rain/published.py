"""The two published ways from Φdp to attenuation, `linear` and `zphi`. Arrays are (rays, gates)."""

import numpy as np

from bayeskdp.core.sweep import Field
from bayeskdp.physics.bands import NEPERS_PER_DB, Band, band_of
from bayeskdp.quality.blocks import Mask
from bayeskdp.rain.attenuation import Loss
from bayeskdp.rain.fit import SweepFit

# Bringi, Keenan and Chandrasekar (2001), as their implementations have it.
_SEARCH_FROM = 30.0  # degrees of Φdp; below it the shape of the phase says nothing about α
_CANDIDATES = 41  # values of α, in steps of a fortieth of its range

_DEEPEST = 60.0  # nepers; keeps float32 above zero
_SUREST_RAIN_DBZ = 33.0  # dry snow and crystals seldom pass it


def zphi(phidp: Field, dbz: Field, rain: Mask, band: Band) -> tuple[Field, Field]:
    """PIA by the self-consistent method with constraints, and the α (rays,) that rebuilds ``phidp`` best.

    ``phidp`` rises from zero and is flat outside ``rain``; ``dbz`` is as measured.
    """
    per_db = band.z_exponent * NEPERS_PER_DB
    power = np.where(rain & np.isfinite(dbz), np.exp(per_db * dbz), 0)
    # Summed from the far end, since a difference of sums would lose the weak echo behind a storm.
    ahead = np.cumsum(power[:, ::-1], axis=1)[:, ::-1]
    whole = ahead[:, :1]
    ahead = (ahead - 0.5 * power) / np.maximum(whole, 1e-30)

    def attenuation(alpha: Field, phidp: Field, ahead: Field) -> Field:
        # The closed form of twice the integral of A = Z^b C / (I(r0) + C I(r)).
        floor = np.exp(-np.minimum(per_db * alpha * phidp[:, -1:], _DEEPEST))
        return -np.log(floor + (1 - floor) * ahead) / per_db

    searched = phidp[:, -1] >= _SEARCH_FROM
    phase, rest, counted = phidp[searched], ahead[searched], rain[searched]
    candidates = np.linspace(*band.alpha_range, _CANDIDATES, dtype=np.float32)
    misfits = [(np.abs(attenuation(x, phase, rest) / x - phase) * counted).sum(axis=1) for x in candidates]
    alpha = np.full((len(phidp), 1), band.alpha, np.float32)
    alpha[searched, 0] = candidates[np.argmin(misfits, axis=0)]
    return np.where(whole > 0, attenuation(alpha, phidp, ahead), alpha * phidp), alpha[:, 0]


def published_pia(method: str, gained: Field, dbz: Field, rain: Mask, band: Band) -> Field:
    """From the Φdp that each gate adds, counted where ``rain`` is true."""
    # The highest value so far of the running sum: noise then cancels, where clipping each step would add it up.
    phidp = np.maximum.accumulate(np.maximum(np.cumsum(gained * rain, axis=1), 0), axis=1)
    if method == "linear":
        return band.alpha * phidp
    return np.maximum.accumulate(np.maximum(zphi(phidp, dbz, rain, band)[0], 0), axis=1)


def _gained(phidp: Field) -> Field:
    """The step at each gate. That over a gap is shared evenly among its gates."""
    gained, gates = np.zeros_like(phidp), np.arange(phidp.shape[1])
    for row, ray in zip(gained, phidp, strict=True):
        if (known := np.isfinite(ray)).any():
            row[1:] = np.diff(np.interp(gates, gates[known], ray[known]))
    return gained


def published_loss(method: str, fit: SweepFit, phidp: Field, phidp_sd: Field | None, reach: float) -> Loss:
    """Rain is what lies below the melting layer's top, or below the highest that a guessed one may have.

    The interval joins the error of Φdp with ``reach`` standard deviations of α. Its lower edge also allows that weak
    echo within the doubt about the layer is ice.
    """
    sweep, clean, layer, band = fit.model.sweep, fit.clean, fit.model.layer, band_of(fit.model.sweep.band)
    dbz = np.full_like(phidp, np.nan) if sweep.reflectivity is None else sweep.reflectivity
    doubt_km = 2 * layer.error_km * (layer.source == "guess")

    rain = fit.model.echo.to_gates((fit.contents.above_km < doubt_km) & ~clean.track.unexplained)
    # A step across a stretch with no echo at all is second-trip echo or clutter, not rain.
    rain = rain & (clean.echo if method == "zphi" else clean.echo | np.isfinite(dbz))
    pia = published_pia(method, _gained(phidp), dbz, rain, band)
    if phidp_sd is None:
        return Loss(pia)
    from_phase = band.alpha * reach * np.fmax.accumulate(np.fmax(phidp_sd, 0) * rain, axis=1)
    aloft = fit.model.echo.to_gates(fit.contents.above_km > -doubt_km) & (dbz + pia < _SUREST_RAIN_DBZ)
    maybe_ice = np.cumsum(np.diff(pia, prepend=np.float32(0)) * aloft, axis=1)
    factor = float(np.exp(reach * band.attenuation_spread))
    lower = np.maximum(pia - np.sqrt((pia - pia / factor) ** 2 + from_phase**2 + maybe_ice**2), 0)
    return Loss(pia, lower, pia + np.hypot(pia * factor - pia, from_phase))
