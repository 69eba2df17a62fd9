"""Each unit's hidden health today, and what is left of its life."""

from collections import OrderedDict
from typing import Any

import jax
import numpy as np
import polars as pl
from jax import Array

from ..arrays import Numbers
from ..data import Events
from ..data.calendar import as_recorded
from ..data.cuts import is_after, truncated, watched_until
from ..data.packing import padded
from ..data.table import Index, checked_amount
from ..errors import InputError, check_level
from ..models.base.model import Model
from ..models.base.precision import precise
from ..models.repairable.online import chances_now
from .estimates import Estimates
from .prediction import unit_by_unit

UNITS = 64  # in one call, so that fleets of any size share a program


def check_health(fit: Estimates) -> None:
    if not fit._description.health:
        raise InputError(f"{fit._description.name} has no states of health; fit HiddenHealth (hidden-health)")


def up_to_today(log: Events) -> Events:
    """A unit that has not left has been silent since its last row, and that is evidence too."""
    today = watched_until(log)
    return truncated(log, np.arange(log.size), today, labelled=True) if is_after(today, log.unit_ends()).any() else log


@precise
def _remaining(models: Model, chances: Array, shares: Array, horizon: Array) -> tuple[Array, Array]:
    def one(model: Any, chances: Array) -> tuple[Array, Array]:
        law = model.completed().hidden_states().rates().life_from(chances)
        return law.cdf(horizon), law.quantile(shares)

    return jax.vmap(one)(models, chances)


def health(fit: Estimates, horizon: Numbers | None, level: float) -> pl.DataFrame:
    check_health(fit)
    check_level(level)
    if horizon is not None and checked_amount("horizon", horizon).ndim:
        raise InputError("horizon must be one time")
    log, names = up_to_today(as_recorded(fit._fitted.data)), fit._description.health  # type: ignore[arg-type]
    shares = np.array([0.5, (1 - level) / 2, (1 + level) / 2])

    def of_some(units: Index, some: Events) -> dict:
        model = fit._unit_model(units)
        chances, own = np.asarray(chances_now(model, some)), model.unit_heterogeneity().unit_models(some)
        pieces = [
            _remaining(*padded((own, chances), n, UNITS), shares, horizon or 0.0) for n in range(0, len(units), UNITS)
        ]
        chance, lives = (np.concatenate(each)[: len(units)] for each in zip(*pieces, strict=True))
        columns = OrderedDict(zip(names, chances.T, strict=True)) | (
            {} if horizon is None else {"chance_of_failure": chance}
        )
        return OrderedDict(columns | dict(zip(("remaining_life", "lower", "upper"), lives.T, strict=True)))

    table = pl.DataFrame({"unit": log.units, "age": log.unit_ends(), **unit_by_unit(log, of_some)})
    table = table.filter(fit._fitted.data.in_service)
    table = table.filter(pl.col("failed").fill_nan(0) < 0.5).drop("failed") if "failed" in names else table
    risk = pl.col("remaining_life") if horizon is None else -pl.col("chance_of_failure")
    return table.sort(risk.fill_nan(None), names[0], nulls_last=True, maintain_order=True)
