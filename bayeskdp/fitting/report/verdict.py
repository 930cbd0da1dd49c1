"""Whether to trust a fit, in plain words."""

from typing import Any, NamedTuple

import xarray as xr

from bayeskdp.models.params import RadarParams
from inference.diagnostics import LARGEST_R_HAT, LEAST_ESS, mixing

_COVERAGE_SLACK = 0.05  # about 90%; five standard errors at a thousand gates
_NOISIEST_LIKELIHOOD = 4.0  # variance; a perfect proposal is then accepted one time in six
_LARGEST_CORRELATION = 0.2  # of neighbouring innovations; the variance of their sum is then half as large again
_ADVICE = "Check the field names and any fixed parameters, and fit on scans of one pulse setting."


class Concern(NamedTuple):
    problem: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.problem} {self.remedy}"


class Verdict(NamedTuple):
    """``grade`` is "good", "care" or "bad"."""

    grade: str
    headline: str
    concerns: list[Concern]

    def __str__(self) -> str:
        return "\n".join([self.headline, *(f"- {concern}" for concern in self.concerns)])


def judge(params: RadarParams, posterior: xr.DataTree) -> Verdict:
    record, concerns = params.fit, []
    if record["prior_only"]:
        concerns.append(
            Concern(
                "There is too little rain to fit, so the parameters are the band's prior.",
                "Fit again on scans in which the phase rises by ten degrees or more.",
            )
        )
    elif not record["converged"]:
        concerns.append(_not_converged(params, posterior))
    if params.band is None:
        concerns.append(
            Concern("The radar's band is not in the file, so the priors span S to X band.", "Give --band (band=).")
        )
    if "band_checks" in posterior.children:
        concerns += _misfits(posterior["band_checks"].to_dataset(), posterior.attrs.get("misfit_advice", _ADVICE))

    if record["prior_only"]:
        return Verdict("bad", "Not fitted: these parameters are not tuned to this radar.", concerns)
    if not record["converged"]:
        return Verdict("bad", "Do not rely on this fit: it did not converge.", concerns)
    quick = record["route"] == "quick"
    basis = "the quick fit found its optimum" if quick else f"it converged ({_figures(record, posterior)})"
    if concerns:
        return Verdict("care", f"Use this fit with care: {basis}, but see below.", concerns)
    return Verdict("good", f"The fit is sound: {basis}, and its intervals pass their checks.", concerns)


def _figures(record: Any, posterior: xr.DataTree) -> str:
    tail = float(mixing(posterior["posterior"].to_dataset())["tail_ess"].fillna(0).min())
    r_hat = "undefined" if record["r_hat"] is None else f"{record['r_hat']:.3f}"
    divergences = "" if record["divergences"] is None else f", {record['divergences']} divergences"
    return f"R-hat {r_hat}, effective sample size {record['ess']:.0f}, in the tails {tail:.0f}{divergences}"


def _not_converged(params: RadarParams, posterior: xr.DataTree) -> Concern:
    record = params.fit
    if record["route"] == "quick":
        return Concern("The quick fit did not converge on an optimum.", "Run the full fit, or give more scans.")
    slowest = str(mixing(posterior["posterior"].to_dataset())["ess"].fillna(0).idxmin().item())
    limits = f"R-hat should be at most {LARGEST_R_HAT} and both sample sizes at least {LEAST_ESS}"
    remedy = f"Fit again with --draws (draws=) above {posterior['posterior'].sizes['draw']}, or with another seed."
    if (variance := posterior.attrs.get("log_likelihood_variance", 0)) > _NOISIEST_LIKELIHOOD:
        remedy = (
            f"Chains stick where the particle log-likelihood has a variance of {variance:.0f}; "
            "raise --particles (particles=), or use --route nuts."
        )
    if record["divergences"]:
        limits += ", with no divergence"
        remedy += " If divergences remain, fix the parameters that stayed at their prior, or narrow their priors."
    problem = f"The sampler did not converge: {_figures(record, posterior)}; {limits}. {slowest} mixes slowest."
    return Concern(problem, remedy)


def _misfits(checks: xr.Dataset, remedy: str) -> list[Concern]:
    coverage, correlation = float(checks["coverage"].sel(level=0.9)), float(checks["autocorrelation"].sel(lag=1))
    concerns = []
    if not abs(coverage - 0.9) <= _COVERAGE_SLACK:
        side = "wide" if coverage > 0.9 else "narrow"
        problem = f"The 90% forecast interval holds {coverage:.0%} of the measured phase, so it may be too {side}."
        concerns.append(Concern(problem, remedy))
    if abs(correlation) > _LARGEST_CORRELATION:
        problem = f"Forecast errors at neighbouring gates are correlated ({correlation:.2f}), so intervals may be off."
        concerns.append(Concern(problem, remedy))
    return concerns
