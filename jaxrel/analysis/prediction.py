"""Tables of what each unit, or each group of parts, can expect."""

import numpy as np
import polars as pl

from ..arrays import Numbers
from ..data import Lifetimes
from ..data.table import checked_amount
from ..errors import InputError
from .estimates import Estimates

WORKING_ROWS = 1 << 18


def predict(fit: Estimates, horizon: float, pm_times: Numbers) -> pl.DataFrame:
    if checked_amount("horizon", horizon).ndim:
        raise InputError("horizon must be one time")
    pm_times = checked_amount("pm_times", pm_times)
    if isinstance(fit.data, Lifetimes):
        rows = [{"group": each.group} | each.model.outlook(each.data, horizon, pm_times) for each in fit]
        return pl.DataFrame(rows, schema_overrides={"group": pl.String})
    # Units of like length go together, so that a long one does not pad all the rest.
    lengths = np.diff(fit.data.offsets)
    classes, frames = np.ceil(np.log2(np.maximum(lengths, 128)) / 2), []
    for each in np.unique(classes):
        alike = np.flatnonzero(classes == each)
        pieces = min(len(alike), -(-len(alike) * max(lengths[alike].max(), 1) // WORKING_ROWS))
        for units in np.array_split(alike, pieces):
            columns = fit._unit_model(units).outlook(fit.data.take(units), horizon, pm_times)
            frames.append(pl.DataFrame({"order": units, "unit": fit.data.units[units]} | columns))
    return pl.concat(frames).sort("order").drop("order")
