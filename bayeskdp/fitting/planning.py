"""Which parameters and band each sweep of a scan is run with, and the warnings that this choice calls for."""

import os
from collections.abc import Callable, Iterator
from typing import Any

from bayeskdp.core.errors import InputError
from bayeskdp.core.sweep import Sweep
from bayeskdp.models.params import RadarParams, load_params
from bayeskdp.quality.control import CleanPhase
from bayeskdp.quality.scan import Scan
from bayeskdp.solve.engines import MODELS, WINDOW_METHODS, Settings, check_choice, covariates_of

Progress = Callable[[str, float], None]  # the name of a stage, and the share of it that is done

NO_BAND = (
    "the radar's band is not in the file, so the priors span S to X band and attenuation is that of C band with a "
    "band as wide as the three; --band (band=) would improve the attenuation correction above all, and δ"
)
NO_REFLECTIVITY = "no reflectivity: the phase model is used instead of guided, and attenuation is left out"
NO_ZDR = "no Zdr: the guided model uses reflectivity alone"
NO_RHOHV = "no RHOHV: weather is told from noise by the phase alone, and the noise level is taken as even"
TOO_LITTLE_RAIN = (
    "too little rain to fit: the parameters are the band's prior, and the bands are not tuned to this radar"
)
NOT_CONVERGED = "the fit of the parameters did not converge: treat the bands with care, and see the report of `fit`"


class Plan:
    """``params`` is ``None`` only for the window methods."""

    def __init__(
        self,
        scan: Scan,
        params: Any,
        model: str | None,
        settings: Settings,
        progress: Progress | None,
    ) -> None:
        self._scan, self._settings, self._progress = scan, settings, progress
        self._phase_only: RadarParams | None = None
        if model is not None:
            check_choice("model", model, MODELS)
        if isinstance(params, str | os.PathLike):
            params = load_params(params)
        if params is not None and not isinstance(params, RadarParams):
            raise InputError(f"params must be RadarParams, such as fit(scan).params, not {type(params).__name__}")
        if params and model and model != covariates_of(params.model):
            raise InputError(f"the parameters are for the {params.model} model, not {model}; fit that model first")
        self._given_band = params.band if params and params.model != "printed" else None
        self.params: RadarParams | None = None
        if settings.method not in WINDOW_METHODS:
            self.params = params or self._fit(model or "guided")
            if self.params.fit.get("prior_only"):
                scan.note(TOO_LITTLE_RAIN)
            elif self.params.fit.get("converged") is False:
                scan.note(NOT_CONVERGED)

    @property
    def model(self) -> str | None:
        return self.params.model if self.params else None

    def _fit(self, model: str) -> RadarParams:
        from bayeskdp.fitting.quick import (
            quick_params,  # NumPyro is slow to import, and given parameters do not need it
        )

        return quick_params(self._scan, model, self._settings.freezing_level_km, self._progress)

    def sweeps(self) -> Iterator[tuple[str, Sweep, CleanPhase, RadarParams | None]]:
        """Each sweep after quality control, with its band settled and the parameters for it."""
        for name, sweep, clean in self._scan.cleaned(self.model, self._given_band):
            yield name, sweep, clean, self._params_for(sweep)

    def _params_for(self, sweep: Sweep) -> RadarParams | None:
        note, params = self._scan.note, self.params
        if sweep.band is None:
            note(NO_BAND)
        elif params and params.band not in (None, sweep.band):
            note(f"the parameters are for {params.band} band, but this radar is {sweep.band} band; fit this radar")
        if params and params.model == "guided" and sweep.reflectivity is None:
            note(NO_REFLECTIVITY)
            params = self._phase_only = self._phase_only or self._fit("phase")
        elif params and params.model == "guided" and sweep.zdr is None:
            note(NO_ZDR)
        if sweep.rhohv is None:
            note(NO_RHOHV)
        return params
