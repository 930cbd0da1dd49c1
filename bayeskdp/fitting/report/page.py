"""``report.html``: one self-contained page on a fit."""

from typing import Any

import jinja2
import numpy as np
import xarray as xr

from bayeskdp._version import __version__
from bayeskdp.fitting.report import figures
from bayeskdp.fitting.report.verdict import judge
from bayeskdp.models.params import RadarParams
from inference.diagnostics import LARGEST_R_HAT, LEAST_ESS, mixing, prior_shift

_ROUTES = {
    "nuts": "NUTS on the Kalman likelihood",
    "quick": "quick: the posterior mode, and a Gaussian about it",
    "pmmh": "particle marginal Metropolis–Hastings",
}
_LISTED_SWEEPS = 12  # posterior.nc lists them all


def render_report(params: RadarParams, posterior: xr.DataTree) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("bayeskdp.fitting.report", "."), autoescape=True, undefined=jinja2.StrictUndefined
    )
    environment.filters["number"] = lambda value: f"{value:.3g}".replace("-", "−")
    sampled, fitted = params.fit["route"] != "quick", not params.fit["prior_only"]
    checks = posterior["band_checks"].to_dataset() if fitted else None
    return environment.get_template("report.html.jinja").render(
        verdict=judge(params, posterior),
        params=params,
        radar=posterior.attrs["radar"],
        sweeps=[name for name in posterior.attrs["sweeps"].splitlines()[:_LISTED_SWEEPS] if name],
        route=_ROUTES[params.fit["route"]] if fitted else "none: the prior",
        sizes=posterior["posterior"].sizes,
        particles=posterior.attrs.get("particles"),
        rows=_rows(params, posterior, sampled),
        fixed=[(name, params.values[name], _about(posterior, name)) for name in _fixed(params, posterior)],
        sampled=sampled,
        checks=checks,
        limits={"r_hat": LARGEST_R_HAT, "ess": LEAST_ESS},
        pictures={
            "parameters": figures.priors_and_posteriors(posterior),
            "bands": checks and figures.band_checks(checks),
            "replicates": fitted and figures.replicates(posterior),
            "chains": sampled and figures.chains(posterior),
        },
        version=__version__,
    )


def _about(posterior: xr.DataTree, name: str) -> dict[str, str]:
    """A parameter's unit and meaning, as `fit` wrote them into the posterior."""
    groups = (posterior.children[group] for group in ("posterior", "constant_data") if group in posterior.children)
    attrs = next((group[name].attrs for group in groups if name in group.data_vars), {})
    return {"unit": attrs.get("units", "1"), "meaning": attrs.get("long_name", "")}


def _fixed(params: RadarParams, posterior: xr.DataTree) -> list[str]:
    return [name for name in params.values if name not in posterior["posterior"].data_vars]


def _rows(params: RadarParams, posterior: xr.DataTree, sampled: bool) -> list[dict[str, Any]]:
    table = prior_shift(posterior)
    table = table.merge(mixing(posterior["posterior"].to_dataset()), join="exact") if sampled else table
    return [
        {
            **{str(column): values.sel(parameter=name).item() for column, values in table.data_vars.items()},
            "name": name,
            "about": _about(posterior, name),
            "value": params.values[name],
            "interval": np.quantile(posterior["posterior"][name], [0.05, 0.95]).tolist(),
            "prior": np.quantile(posterior["prior"][name], [0.05, 0.95]).tolist(),
            "stayed": name in params.fit["stayed_at_prior"],
        }
        for name in table["parameter"].to_numpy().tolist()
    ]
