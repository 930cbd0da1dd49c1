"""The paper's Table 2 and its counts of negative Kdp, with the error beside them where it is known."""

import numpy as np

from bayeskdp.io.sweep_view import Array
from bayeskdp.validation.metrics import count_negative, fluctuation_index
from experiments.paper_runs import Fields, Study

Table = dict[str, dict[str, float]]  # by method, then by column

RAIN_DBZ = 15.0  # in the reference; the default of `compare`
COLUMNS = {
    "fix_ray": ("FIX on the ray, °", "{:.3f}"),
    "negative_ray": ("negative Kdp on the ray", "{:,}"),
    "fix": ("FIX, °", "{:.3f}"),
    "negative": ("negative Kdp", "{:,}"),
    "phidp_rmse": ("Φdp RMSE, °", "{:.2f}"),
    "kdp_rmse": ("Kdp RMSE, °/km", "{:.2f}"),
    "pia_rmse": ("PIA RMSE, dB", "{:.2f}"),
    "reference_rmse": ("Z RMSE against the reference, dB", "{:.1f}"),
}


def tabulate(study: Study, ray: int) -> Table:
    """Every figure is over the gates that all methods share, so that leaving gates out gains nothing."""
    raw = {"PHIDP_EST": study.raw}
    if study.measured.reflectivity is not None:
        raw["DBZH_CORR"] = study.measured.reflectivity.astype(float)
    rows = {"raw": raw, **study.runs}
    common = study.common
    table = {label: _row(fields, study, common, ray) for label, fields in rows.items()}
    if study.truth:
        own = _row(study.truth, study, common, ray)
        table["truth"] = {key: own[key] for key in own if key not in ("phidp_rmse", "kdp_rmse", "pia_rmse")}
    return table


def _row(fields: Fields, study: Study, common: np.ndarray, ray: int) -> dict[str, float]:
    kept = {name: np.where(common, values, np.nan) for name, values in fields.items()}
    row = {"fix_ray": fluctuation_index(kept["PHIDP_EST"][ray]), "fix": fluctuation_index(kept["PHIDP_EST"])}
    if "KDP_EST" in kept:
        row |= {"negative_ray": count_negative(kept["KDP_EST"][ray]), "negative": count_negative(kept["KDP_EST"])}
    for column, name in (("phidp_rmse", "PHIDP_EST"), ("kdp_rmse", "KDP_EST"), ("pia_rmse", "PIA")):
        if study.truth and name in kept:
            row[column] = _rms(kept[name] - study.truth[name])
    if study.reference is not None:
        row["reference_rmse"] = _rms((kept["DBZH_CORR"] - study.reference)[study.reference >= RAIN_DBZ])
    return row


def _rms(errors: Array) -> float:
    known = errors[np.isfinite(errors)]
    return float(np.sqrt(np.mean(known**2))) if known.size else float("nan")


def as_markdown(table: Table) -> str:
    columns = {key: column for key, column in COLUMNS.items() if any(key in row for row in table.values())}
    lines = [["method", *(heading for heading, _ in columns.values())], ["---"] + ["--:"] * len(columns)]
    for label, row in table.items():
        lines.append([label, *(form.format(row[key]) if key in row else "" for key, (_, form) in columns.items())])
    return "\n".join(f"| {' | '.join(cells)} |" for cells in lines)
