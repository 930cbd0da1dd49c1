"""Which variable of a sweep holds which moment."""

import math
import re
from functools import lru_cache

import xarray as xr

# Best first: raw phase before the vendor's, clutter-filtered reflectivity before total and corrected.
# Compared in lower case without punctuation. From ODIM, FM301, Py-ART, LROSE, UF, IRIS and Rainbow.
SPELLINGS = {
    "phase": "uphidp uphidpu uncorrecteddifferentialphase uncorrectedphidp rawphidp phidpraw rawdifferentialphase "
    "psidp totaldifferentialphase uphi phidp differentialphase differentialphasehv differentialphaseshift "
    "diffphase dbphidp dbphidp2 phi ph dp phase unfoldeddifferentialphase correcteddifferentialphase phidpf phidpc",
    "reflectivity": "dbzh dbz reflectivity reflectivityh reflectivityhh reflectivityhorizontal "
    "equivalentreflectivityfactor zh zhh ref refl dz z dbdbz dbdbz2 dbth th dbt dbuz udbzh uz uh totalpower "
    "uncorrectedreflectivity uncorrectedreflectivityh unfilteredreflectivity cz correctedreflectivity dbzhc",
    "zdr": "zdr differentialreflectivity diffreflectivity logdifferentialreflectivityhv dbzdr dbzdr2 dr zd uzdr zdru "
    "uncorrecteddifferentialreflectivity correcteddifferentialreflectivity zdrc",
    "rhohv": "rhohv crosscorrelationratio crosscorrelationratiohv correlationcoefficient copolcoeff "
    "copolcorrelationcoeff copolarcorrelationcoefficient dbrhohv dbrhohv2 rho rhv rh cc urhohv rhohvu "
    "uncorrectedcrosscorrelationratio",
    "snr": "snrh snr snrhc signaltonoiseratio signaltonoiseratioh signaltonoiseratiohh "
    "signaltonoiseratiocopolarh dbsnr8 dbsnr16",
}
STANDARD_NAMES = {
    "phase": "totaldifferentialphasehv differentialphasehv differentialphase",
    "reflectivity": "equivalentreflectivityfactorh equivalentreflectivityfactor linearequivalentreflectivityfactorh",
    "zdr": "differentialreflectivityhv logdifferentialreflectivityhv",
    "rhohv": "correlationcoefficienthv crosscorrelationratiohv",
    "snr": "signaltonoiseratioh signaltonoiseratio signalnoiseratioh signaltonoiseratiocopolarh",
}
ROLES = tuple(SPELLINGS)
RANGE_NAMES = ("range", "ranges", "rangem", "rangekm", "r", "distance")
# Our own results share standard names with the measurements.
RESULT_NAME = re.compile(r"(KDP|PHIDP|DELTA|PIA)_(EST|SD|LOWER|UPPER|FLAG)|(DBZH|ZDR)_CORR")
# Units, and the roles that can have them. Any other label is too often wrong or vague to count against a name.
_UNIT_ROLES = {
    r".*(/\s*|per[ _]|\b)(km|kilomet(er|re)s?)(\^?-1)?": (),
    r"(m|meters?|metres?)(\s*/\s*s|[ _]?s\^?-1|[ _]per[ _]second)?": (),
    r"deg(ree)?s?|°|rad(ian)?s?": ("phase",),
    r"dbz?": ("reflectivity", "zdr", "snr"),
}
_OTHER_QUANTITY = re.compile("specific|standarderror|texture|height|altitude|projection|velocity|spectrumwidth")

_NAME_RANK = {role: {name: rank for rank, name in enumerate(text.split())} for role, text in SPELLINGS.items()}
_STANDARD_RANK = {role: {name: rank for rank, name in enumerate(text.split())} for role, text in STANDARD_NAMES.items()}


@lru_cache(maxsize=1024)
def plain(name: str) -> str:
    return re.sub(r"[^a-z0-9]", "", name.lower())


def _contradicts(variable: xr.Variable, role: str, standard_name: str) -> bool:
    """Whether the variable's labels say that it is something else."""
    unit = str(variable.attrs.get("units", "")).strip().lower()
    if any(re.fullmatch(pattern, unit) and role not in roles for pattern, roles in _UNIT_ROLES.items()):
        return True
    another_role = any(standard_name in names for other, names in _STANDARD_RANK.items() if other != role)
    return another_role or bool(_OTHER_QUANTITY.search(standard_name))


def candidates(dataset: xr.Dataset, role: str) -> list[str]:
    """Data variables that may hold the moment, best first: by name, then by standard name."""
    ranked = []
    for key, variable in dataset.data_vars.variables.items():
        name = str(key)
        if variable.ndim == 0 or RESULT_NAME.fullmatch(name):
            continue
        standard_name = plain(str(variable.attrs.get("standard_name", ""))).removeprefix("radar")
        ranks = _NAME_RANK[role].get(plain(name), math.inf), _STANDARD_RANK[role].get(standard_name, math.inf)
        if min(ranks) < math.inf and not _contradicts(variable, role, standard_name):
            ranked.append((*ranks, name))
    return [name for *_, name in sorted(ranked)]


def range_name(dataset: xr.Dataset) -> str | None:
    """The variable that holds the range of each gate."""
    found = (
        str(name) for name, item in dataset.variables.items() if item.ndim == 1 and plain(str(name)) in RANGE_NAMES
    )
    return next(found, None)


def range_dim(dataset: xr.Dataset) -> str | None:
    """The dimension that runs along the beam."""
    if name := range_name(dataset):
        return str(dataset.variables[name].dims[0])
    return next((str(dim) for dim in dataset.dims if plain(str(dim)) in RANGE_NAMES), None)


def moment_names(dataset: xr.Dataset) -> list[str]:
    """The data variables that have a value at each gate."""
    along_beam = range_dim(dataset)
    return [str(name) for name, item in dataset.data_vars.variables.items() if along_beam in item.dims]


def gridded_names(dataset: xr.Dataset) -> list[str]:
    """The data variables that hold a number for each ray and gate."""
    variables = {name: dataset.variables[name] for name in moment_names(dataset)}
    return [name for name, item in variables.items() if item.ndim > 1 and item.size and item.dtype.kind in "fiu"]
