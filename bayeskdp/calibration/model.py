"""The NumPyro model that joins the scans' equations. Each scan has biases of its own about the radar's."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import xarray as xr
from arviz_base import dict_to_dataset
from jax import Array
from numpy.typing import ArrayLike
from numpyro.infer import MCMC, NUTS, init_to_median

from bayeskdp.calibration.summary import ScanSummary
from bayeskdp.calibration.unknowns import BIAS_SPREAD, BIASES, UNKNOWNS, WEATHER
from statespace.programs import QUICK_TO_COMPILE, jit_with

CHAINS, DRAWS, WARMUP = 4, 750, 300
_SCATTER_DB = np.array([1.0, 0.15])  # chosen: the priors' scales for the change of each bias from scan to scan
_TAILS, _SCALE = 6.0, 0.9  # of Student's t for the weather, so that one odd target does not drag the others along
_FEWEST_ROWS, _GROWTH = 32, 8  # scans are padded to 32, 256, 2048, ..., so that few sizes are ever compiled


class Evidence(NamedTuple):
    """Equations with errors of unit variance. Biases are counted from the middle of the scans' own."""

    matrix: ArrayLike  # (scans, 2, UNKNOWNS): each scan's two equations that hold its biases
    values: ArrayLike  # (scans, 2)
    known: ArrayLike  # (scans, 2): 1 where the scan alone tells that bias
    weather_matrix: ArrayLike  # (WEATHER, WEATHER): what the scans say of the weather alone
    weather_values: ArrayLike


def calibration_model(evidence: Evidence) -> None:
    """Each scan's own biases are Gaussian about the radar's, and are integrated out."""
    radar = numpyro.sample("radar", dist.Normal(0, BIAS_SPREAD).to_event(1))
    scatter = numpyro.sample("scatter", dist.LogNormal(np.log(_SCATTER_DB / 2), 1.0).to_event(1))
    weather = numpyro.sample("weather", dist.StudentT(_TAILS, 0, _SCALE).expand([len(WEATHER)]).to_event(1))
    matrix, values, known, weather_matrix, weather_values = map(jnp.asarray, evidence)
    numpyro.sample("weather_seen", dist.Normal(weather_matrix @ weather).to_event(1), obs=weather_values)

    # misfit = effect @ own + noise, where own and noise are standard normal pairs.
    misfit, effect = values - matrix @ jnp.concatenate([radar, weather]), matrix[..., :2] * scatter
    pull = (effect * misfit[..., None]).sum(axis=1)
    first, second = (1 + (effect**2).sum(axis=1)).T
    cross = (effect[..., 0] * effect[..., 1]).sum(axis=1)
    determinant = 1 + (effect**2).sum(axis=(1, 2)) + (effect[:, 0, 0] * effect[:, 1, 1]) ** 2  # effect is triangular
    own = jnp.stack([second * pull[:, 0] - cross * pull[:, 1], first * pull[:, 1] - cross * pull[:, 0]], axis=1)
    own /= determinant[:, None]
    noise = misfit - (effect * own[:, None]).sum(axis=2)
    numpyro.factor("scans", -0.5 * ((noise**2).sum() + (own**2).sum() + jnp.log(determinant).sum()))

    # What is reported is the mean over these scans, so a single scan's bias is its own.
    variance = jnp.stack([second, first], axis=1) / determinant[:, None]
    spread = numpyro.sample("mean_noise", dist.Normal(0, 1).expand([2]).to_event(1))
    total = (known * own).sum(axis=0) + jnp.sqrt((known * variance).sum(axis=0)) * spread
    numpyro.deterministic("bias", radar + scatter * total / jnp.maximum(known.sum(axis=0), 1))


@jit_with(QUICK_TO_COMPILE)
def _chain(key: Array, evidence: Evidence) -> tuple[dict[str, Array], Array]:
    kernel = NUTS(calibration_model, dense_mass=True, target_accept_prob=0.9, init_strategy=init_to_median)
    sampler = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    sampler.run(key, evidence)
    return sampler.get_samples(), sampler.get_extra_fields()["diverging"]


def _evidence(scans: Sequence[ScanSummary], centre: np.ndarray) -> Evidence:
    matrix, values = (np.array(part) for part in zip(*(scan.equations for scan in scans), strict=True))
    values = values - matrix[..., :2] @ centre
    # Scans of one storm repeat each other's errors, so together they say no more of the weather than one does.
    weather = np.column_stack([matrix[:, 2:, 2:].reshape(-1, len(WEATHER)), values[:, 2:].ravel()])
    pooled = np.linalg.qr(weather / np.sqrt(max(matrix.any(axis=(1, 2)).sum(), 1))).R[: len(WEATHER)]
    rows = _FEWEST_ROWS
    while rows < len(scans):
        rows *= _GROWTH
    by_scan = matrix[:, :2], values[:, :2], np.array([scan.known for scan in scans], float)
    padded = [np.concatenate([x, np.zeros((rows - len(scans), *x.shape[1:]))]) for x in by_scan]
    return Evidence(*(x.astype(np.float32) for x in (*padded, pooled[:, :-1], pooled[:, -1])))


def sample_calibration(scans: Sequence[ScanSummary], seed: int) -> dict[str, xr.Dataset]:
    """ArviZ's ``posterior`` and ``sample_stats``. A bias that no scan tells is left out, since it is only the prior."""
    known, centres = np.array([scan.known for scan in scans]), np.array([scan.centre for scan in scans])
    centre = np.array([np.median(x[told]) if told.any() else 0.0 for x, told in zip(centres.T, known.T, strict=True)])
    evidence = _evidence(scans, centre)
    chains = [_chain(key, evidence) for key in jax.random.split(jax.random.key(seed), CHAINS)]
    draws, diverging = jax.tree.map(lambda *parts: np.stack(parts), *chains)

    posterior, meanings = {}, dict(WEATHER)
    for number, name in enumerate(BIASES):
        if known[:, number].any():
            posterior[name] = draws["bias"][..., number] + centre[number]
            meanings[name] = "measured minus true, mean of the scans"
        if known[:, number].sum() > 1:
            posterior[f"{name}_scatter"] = draws["scatter"][..., number]
            meanings[f"{name}_scatter"] = "standard deviation from scan to scan"
    posterior |= dict(zip(UNKNOWNS[2:], np.moveaxis(draws["weather"], -1, 0), strict=True))
    groups = {"posterior": dict_to_dataset(posterior), "sample_stats": dict_to_dataset({"diverging": diverging})}
    for name, meaning in meanings.items():
        groups["posterior"][name].attrs = {"long_name": meaning, "units": "1" if name in WEATHER else "dB"}
    return groups
