"""The names that ODIM and FM301 give the common moments."""

from collections.abc import Iterable, Mapping

import xarray as xr

from bayeskdp.io.names import moment_names, plain
from bayeskdp.io.units import labelled_units

# Other tools' names for each quantity, best first, in lower case without punctuation.
_SPELLINGS = {
    "DBZH": "dbzh dbz reflectivity reflectivityh reflectivityhh reflectivityhorizontal ref",
    "DBZV": "dbzv reflectivityv reflectivityvv reflectivityvertical",
    "TH": "dbth dbt dbuz totalpower totalpowerhorizontal unfilteredreflectivity",
    "TV": "dbtv dbuzv totalpowervertical",
    "ZDR": "zdr differentialreflectivity",
    "UZDR": "uzdr zdru uncorrecteddifferentialreflectivity",
    "RHOHV": "rhohv crosscorrelationratio crosscorrelationratiohv correlationcoefficient copolcoeff rho",
    "URHOHV": "urhohv rhohvu uncorrectedcrosscorrelationratio",
    "PHIDP": "phidp differentialphase differentialphasehv psidp phi",
    "UPHIDP": "uphidp uncorrecteddifferentialphase",
    "KDP": "kdp specificdifferentialphase specificdifferentialphasehv",
    "VRADH": "vradh velocity velocityhorizontal meandopplervelocity vel",
    "WRADH": "wradh spectrumwidth spectralwidth width",
    "SNRH": "snrh snr signaltonoiseratio",
    "SQIH": "sqih sqi normalizedcoherentpower ncp",
    "LDR": "ldr lineardepolarizationratio linearpolarizationratio",
}
_FM301_NAMES = {"TH": "DBTH", "TV": "DBTV"}  # its TH and TV are linear


def odim_names(sweeps: Iterable[xr.Dataset]) -> dict[str, str]:
    """The quantity of each field of a volume. A field keeps its name where ODIM has none, or another field has it."""
    return _standard_names(sweeps, {})


def fm301_names(sweeps: Iterable[xr.Dataset]) -> dict[str, str]:
    return _standard_names(sweeps, _FM301_NAMES)


def _standard_names(sweeps: Iterable[xr.Dataset], changes: Mapping[str, str]) -> dict[str, str]:
    fields = {name: sweep.variables[name] for sweep in sweeps for name in moment_names(sweep)}
    names = {name: name for name in fields}
    # A standard name also says what the units are.
    spelled = {plain(name): name for name, field in fields.items() if not labelled_units(field, "radians", "percent")}
    for odim_name, spellings in _SPELLINGS.items():
        standard = changes.get(odim_name, odim_name)
        found = [spelled[spelling] for spelling in (plain(odim_name), *spellings.split()) if spelling in spelled]
        if found and standard not in fields:
            names[found[0]] = standard
    return names
