"""`estimate` on scans that are stacked along time: one set of parameters, and one Dask task a scan."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec

from bayeskdp.core.settings import WINDOW_METHODS
from bayeskdp.io.scan import as_scan
from bayeskdp.io.stacks import groups_of, map_scans, stack_dim

Arguments = ParamSpec("Arguments")

_FIT_OPTIONS = ("model", "sweep", "band", "freezing_level_km", "seed", "overrides")


def over_stacks(estimate: Callable[Arguments, Any]) -> Callable[Arguments, Any]:
    """Let a function of one scan take a stack of them. The result is lazy if the stack is."""

    @functools.wraps(estimate)
    def run(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Any:
        options = dict(inspect.signature(estimate).bind(*args, **kwargs).arguments)
        data: Any = as_scan(options.pop("data"))
        progress = options.pop("progress", None)
        if not (dim := stack_dim(data)):
            return estimate(data, progress=progress, **options)  # type: ignore[arg-type]
        if options.get("params") is None and options.get("method") not in WINDOW_METHODS:
            from bayeskdp.fitting.routes import fit

            given = {name: options[name] for name in _FIT_OPTIONS if options.get(name) is not None}
            options["params"] = fit(data, route="quick", progress=progress, **given).params
        result = map_scans(functools.partial(run, **options), data, dim)
        is_lazy = any(item.chunks for group in groups_of(data).values() for item in group.variables.values())
        return result if is_lazy else result.compute()

    return run
