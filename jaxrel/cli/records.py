"""A fit as JSON. Polars writes it column by column, because a fleet's would cost more than its fits in Python."""

import json
import re
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

import jaxrel

if TYPE_CHECKING:
    from ..results.forecasts.backtest import Backtest
    from ..results.forecasts.forecast import Forecast


def _by_parameter(fit: "jaxrel.Fit", flat: np.ndarray) -> pl.Series:
    """From shape (groups, entries, ...) to a struct of the parameters, each in its own shape."""
    columns, used = {}, 0
    for slot in fit._space.slots:
        part, used = flat[:, used : used + len(slot.free)], used + len(slot.free)
        shape = (len(flat), *slot.shape, *flat.shape[2:])
        columns[slot.name] = pl.Series(part.ravel()).reshape(shape) if part.size else pl.Series([[]] * len(flat))
    return pl.DataFrame(columns).to_struct()


def fits_json(fit: "jaxrel.Fit", level: float | None = None, method: str = "auto") -> str:
    """A list with an entry for each group; with bounds, if there is a `level`."""
    from ..inference.bounds import Request
    from ..inference.information import on_boundary

    values, errors = fit._fitted.values, fit._errors
    tables = {"params": values, "stderr": errors.stderr, "boundary": on_boundary(fit._space, values)}
    columns = {name: _by_parameter(fit, flat) for name, flat in tables.items()}
    columns["notes"] = pl.Series(fit._notes.distinct, dtype=pl.List(pl.String)).gather(fit._notes.which)
    if level is not None:
        found = errors.of_parameters(fit._space.estimated, Request(level, method))
        columns |= {"confint": _by_parameter(fit, found.limits), "interval": pl.Series(found.method.tolist())}
    names = pl.Series([None] if fit._fitted.names is None else fit._fitted.names.tolist(), dtype=pl.String)
    heads = {"group": names, "status": pl.Series(fit._status_words).gather(fit._fitted.arrays["status"])}
    heads |= {name: pl.Series(np.atleast_1d(getattr(fit, name))) for name in ("loglik", "aic", "bic")}
    return pl.DataFrame(heads | columns).write_json()


def fit_json(fit: "jaxrel.Fit", level: float, method: str) -> str:
    """What `jaxrel fit --json` prints. It is ASCII, so that no terminal obeys or garbles a name in it."""
    from ..results.effects import has_effects

    about = fit._description
    head = {"model": about.name} | ({} if about.covariates is None else {"covariates": dict(about.covariates)})
    fits = fits_json(fit, level, method)
    if fit._fitted.has_frailty:
        fits += f', "factors": {fit.factors(level).write_json()}'
    if fit.by is None and fit.status == "converged" and has_effects(fit):
        fits += f', "effects": {fit.effects(level, method).write_json()}'
    fits += "".join(f', "{name}": {table.write_json()}' for name, table in fit._further_tables(level).items())
    if not fits.isascii():
        fits = re.sub(r"[^\0-~]+", lambda found: json.dumps(found[0])[1:-1], fits)
    return f'{json.dumps(head)[:-1]}, "fits": {fits}}}'


def grounds_of(ahead: "Forecast") -> dict:
    """What a forecast assumes, and how it compares with the past."""

    def outcome(past: "Backtest | None") -> dict | None:
        return None if past is None else {"horizon": past.forecast.horizon} | past.table.drop("naive").to_dicts()[0]

    record: dict = {"assumptions": ahead.assumptions, "recent": ahead.recent}
    if ahead.backtest is not None:
        record["cuts"] = {"horizon": ahead.backtest.forecast.horizon, "table": ahead.backtest.table.to_dicts()}
    if ahead._newer is not None:
        record["since"] = ahead.fit._shaped([outcome(each) for each in ahead._since])
    return record
