"""Each unit's hidden health today, and what is left of its life."""

import operator
from collections import OrderedDict
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import polars as pl
from jax import Array, lax

from ..arrays import Numbers
from ..data import Events
from ..data.calendar import as_recorded
from ..data.cuts import is_after, truncated, watched_until
from ..data.packing import padded
from ..data.table import Index, checked_amount
from ..errors import InputError, check_level
from ..forecasting.draws import draws_of
from ..models.base.model import Model
from ..models.base.precision import precise
from ..models.repairable.online import chances_now
from .estimates import Estimates
from .prediction import unit_by_unit

UNITS = 64  # in one call, so that fleets of any size share a program
DRAWS = 256  # of a posterior, over which health is averaged
FAR = 1e9  # so many times the shortest life counts as endless


def check_health(fit: Estimates) -> None:
    if not fit._description.health:
        raise InputError(f"{fit._description.name} has no states of health; fit HiddenHealth (hidden-health)")


def up_to_today(log: Events) -> Events:
    """A unit that has not left has been silent since its last row, and that is evidence too."""
    today = watched_until(log)
    return truncated(log, np.arange(log.size), today, labelled=True) if is_after(today, log.unit_ends()).any() else log


@precise
def _remaining(models: Model, chances: Array, shares: Array, horizon: Array) -> tuple[Array, Array]:
    """For each unit, from the mean of its laws at the draws."""

    def law_of(model: Any, chances: Array) -> Any:
        return model.completed().hidden_states().rates().life_from(chances)

    def one(drawn: Model, chances: Array) -> tuple[Array, Array]:
        def cdf(t: Array) -> Array:
            return jax.vmap(lambda *each: law_of(*each).cdf(t))(drawn, chances).mean(axis=0)

        def halve(ends: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            early = cdf(middle := jnp.sqrt(ends[0] * ends[1])) < shares
            return (jnp.where(early, middle, ends[0]), jnp.where(early, ends[1], middle)), None

        own = jax.vmap(lambda *each: law_of(*each).quantile(shares))(drawn, chances)
        if len(own) == 1:
            return cdf(horizon), own[0]
        far = FAR * own.min(axis=0)
        last = lax.scan(halve, (own.min(axis=0), jnp.minimum(own.max(axis=0), far)), length=24)[0][1]
        return cdf(horizon), jnp.where(last >= far, jnp.inf, last)

    return jax.vmap(one)(models, chances)


def _drawn_models(fit: Estimates) -> Model:
    """With axes of groups and draws."""
    each = [draws_of(own._errors, "auto", DRAWS, 0).values for own in ([fit] if fit.by is None else fit)]
    values = np.array([np.resize(own if len(own) else np.nan, (DRAWS, own.shape[1])) for own in each])
    return fit._fitted.model.with_values(fit._space.unflatten(values))


def health(fit: Estimates, horizon: Numbers | None, level: float) -> pl.DataFrame:
    check_health(fit)
    check_level(level)
    if horizon is not None and checked_amount("horizon", horizon).ndim:
        raise InputError("horizon must be one time")
    log, names = up_to_today(as_recorded(fit._fitted.data)), fit._description.health  # type: ignore[arg-type]
    shares = np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    drawn = _drawn_models(fit) if fit._errors.from_draws else None

    def models_of(units: Index) -> Iterator[Model]:
        groups = 0 if fit.by is None else fit._fitted.groups.of_units()[units]
        for n in range(0 if drawn is None else DRAWS):
            yield jax.tree.map(operator.itemgetter((groups, n)), drawn)
        yield from [fit._unit_model(units)] * (drawn is None)

    def of_some(units: Index, some: Events) -> dict:
        each = [(model.unit_heterogeneity().unit_models(some), chances_now(model, some)) for model in models_of(units)]
        own, chances = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *each)
        pieces = [
            _remaining(*padded((own, chances), n, UNITS), shares, horizon or 0.0) for n in range(0, len(units), UNITS)
        ]
        chance, lives = (np.concatenate(each)[: len(units)] for each in zip(*pieces, strict=True))
        columns = OrderedDict(zip(names, chances.mean(axis=1).T, strict=True)) | (
            {} if horizon is None else {"chance_of_failure": chance}
        )
        return OrderedDict(columns | dict(zip(("remaining_life", "lower", "upper"), lives.T, strict=True)))

    table = pl.DataFrame({"unit": log.units, "age": log.unit_ends(), **unit_by_unit(log, of_some)})
    table = table.filter(fit._fitted.data.in_service)
    table = table.filter(pl.col("failed").fill_nan(0) < 0.5).drop("failed") if "failed" in names else table
    risk = pl.col("remaining_life") if horizon is None else -pl.col("chance_of_failure")
    return table.sort(risk.fill_nan(None), names[0], nulls_last=True, maintain_order=True)
