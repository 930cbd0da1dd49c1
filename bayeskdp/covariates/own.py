"""The covariates that a user's model takes from the sweep, checked and lined up with its gates."""

from collections.abc import Callable, Mapping

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from bayeskdp.core.errors import InputError
from bayeskdp.core.sweep import Field
from bayeskdp.preparation import Prepared

OwnCovariates = Callable[[xr.Dataset], Mapping[str, ArrayLike]]


def own_covariates(function: OwnCovariates, prepared: Prepared) -> dict[str, Field]:
    """Each as float32 (rays, gates). Where the phase is not used, a missing value becomes the field's median."""
    try:
        given = function(prepared.dataset)
    except (AttributeError, KeyError) as error:
        fields = ", ".join(map(str, prepared.dataset.data_vars))
        raise InputError(f"the model's covariates failed with {error!r}; the sweep has {fields}") from error
    if not isinstance(given, Mapping):
        raise InputError(f"the model's covariates must give names and fields, not a {type(given).__name__}")
    return {name: _finite(name, _on_gates(name, values, prepared), prepared) for name, values in given.items()}


def _on_gates(name: str, values: ArrayLike, prepared: Prepared) -> Field:
    if not isinstance(name, str) or not name.isidentifier():
        raise InputError(f"a covariate is read as gate.NAME, so it cannot be called {name!r}")
    dataset = prepared.dataset
    sizes = {dim: dataset.sizes[dim] for dim in prepared.dims}
    wrong = f"the covariate {name} must be a number or a field on the sweep's gates, {sizes}, but it has"
    if isinstance(values, xr.DataArray):
        if any(sizes.get(str(dim)) != size for dim, size in values.sizes.items()):
            raise InputError(f"{wrong} the shape {dict(values.sizes)}")
        if moved := [x for x, index in values.indexes.items() if not index.equals(dataset.indexes.get(x, index))]:
            raise InputError(f"{wrong} another {moved[0]} coordinate")
        values = values.variable.set_dims(sizes).values
    array: np.ma.MaskedArray = np.ma.asarray(values)
    if array.shape not in ((), tuple(sizes.values())):
        raise InputError(f"{wrong} the shape {array.shape}")
    if array.dtype.kind not in "fiub":
        raise InputError(f"{wrong} {array.dtype} values")
    return np.broadcast_to(np.ma.filled(array.astype(np.float32), np.nan), prepared.sweep.phase.shape)


def _finite(name: str, values: Field, prepared: Prepared) -> Field:
    known = np.isfinite(values)
    if count := np.count_nonzero(prepared.clean.used & ~known):
        raise InputError(
            f"the covariate {name} is NaN or infinite at {count} of the gates whose phase is used; "
            "give those a value, with fillna for example"
        )
    return values if known.all() else np.where(known, values, np.median(values[known]) if known.any() else 1)
