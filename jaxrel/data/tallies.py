"""Where the failures and their costs fall: by recorded cause, and by unit."""

import numpy as np
import polars as pl
from scipy import special

from .events import Events
from .kinds import FAILURE, START
from .lifetimes import Lifetimes
from .table import value_names

NOT_RECORDED = "(not recorded)"


def _costs(log: Events) -> np.ndarray | None:
    return None if log.labels.costs is None else np.nan_to_num(log.labels.costs) * (log.kind == FAILURE)


def pareto(data: Events | Lifetimes) -> pl.DataFrame:
    """The failures of each cause, with their cost if that is known; the dearest first, or else the commonest.

    A log that has costs but no causes is tallied by unit.
    """
    counts = 1.0 * (data.kind == FAILURE) if isinstance(data, Events) else data.counts * data.failed
    costs = _costs(data) if isinstance(data, Events) else None
    if data.cause is not None:
        own = data.labels.causes or [str(n) for n in range(int(data.cause.max()) + 1)]
        key, names, codes = "cause", [*own, NOT_RECORDED], np.where(data.cause < 0, len(own), data.cause)
    elif isinstance(data, Events) and costs is not None:
        key, names, codes = "unit", data.units.tolist(), data.unit_of_rows()
    else:
        return pl.DataFrame(schema={"cause": pl.String, "failures": pl.Float64, "share": pl.Float64})
    columns = {key: names, "failures": np.bincount(codes, counts, len(names))}
    columns |= {} if costs is None or not costs.any() else {"cost": np.bincount(codes, costs, len(names))}
    measure = pl.col(list(columns)[-1])
    frame = pl.DataFrame(columns).filter(pl.col("failures") > 0).sort(measure, descending=True, maintain_order=True)
    return frame.with_columns(share=measure / measure.sum())


def worst_units(log: Events, columns: list[str]) -> pl.DataFrame:
    """Each unit's failures beside those that the fleet's rate gives for its running time; the least likely first."""
    time, failures = log.unit_sums(log.gap * (log.kind != START)), log.failures
    expected = time * failures.sum() / max(time.sum(), 1e-300)
    found = {"unit": log.units.tolist(), "age": log.unit_ends(), "failures": failures, "expected": expected}
    found |= {} if (costs := _costs(log)) is None else {"cost": log.unit_sums(costs)}
    for name in (each for each in columns if each in log.labels.columns and each not in found):
        codes, values, _ = log.labels.cells(name)
        found[name] = value_names(values)[codes].tolist()
    chance = special.pdtrc(failures, expected) + np.where(failures > 0, special.pdtrc(failures - 1, expected), 1.0)
    return pl.DataFrame(found)[np.lexsort((expected - failures, chance))]
