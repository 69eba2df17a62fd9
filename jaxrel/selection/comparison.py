"""Ranking models that need not be nested."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import polars as pl

from ..data import Data, Events, without_causes
from ..data.calendar import without_inspections
from ..data.kinds import INSPECTION
from ..errors import InputError, check_count
from ..inference.goodness import goodness_of_fit
from ..models.base.model import Model
from ..results.fit import fit, named_models
from ..results.result import Fit

CAUSES_IGNORED = "Recorded causes were ignored, because some of the candidates do not describe them."
INSPECTIONS_IGNORED = CAUSES_IGNORED.replace("Recorded causes", "Inspections")


@dataclasses.dataclass(frozen=True)
class Comparison:
    """`table` has a row for each group and candidate, best AIC first. `fits` lacks the candidates that were refused."""

    table: pl.DataFrame
    fits: dict[str, Fit]

    @property
    def best(self) -> Fit:
        """The converged candidate with the lowest AIC, when the data were pooled."""
        if self.table["group"].null_count() == 0 or self.table["status"][0] != "converged":
            raise InputError("there is no single best fit: see the table")
        return self.fits[self.table["model"][0]]

    def to_frame(self) -> pl.DataFrame:
        """Returns the table."""
        return self.table


def _rows(found: Fit, note: str | None) -> pl.DataFrame:
    frame = found.to_frame(stderr=False).select("group", "status", "loglik", "aic", "bic")
    return frame.with_columns(df=pl.Series(np.atleast_1d(found.df)), note=pl.lit(note, pl.String))


def reads_inspections(model: Model) -> bool:
    return any(isinstance(part, Model) and part._reads_inspections for part in model.parts())


def _check_same_records(models: list[Model], data: Data) -> None:
    """A model with a lag also describes the dates that show it, and the claims that it puts within the cover."""
    if (claims := data.labels.claims) is None or not (claims.tick or data.labels.warranty):
        return
    met = (each.meet(data)[0] if each.forecasting().counts_claims else each for each in models)
    if len({frozenset(each.describe().laws) - {"retirement"} for each in met}) > 1:
        raise InputError("the candidates differ in their lags or usage, so their likelihoods are of different records")


def compare(
    models: Model | Sequence[Model] | Mapping[str, Model],
    data: Data,
    *,
    by: str | None = None,
    replications: int = 199,
    seed: int = 0,
    **options: Any,
) -> Comparison:
    """Rank candidates by AIC and BIC.

    Likelihoods rank only if they are of the same observations, so recorded causes and inspections count only if every
    candidate describes them.

    Args:
        models: The candidates: one, a list, or a dict by name.
        data: `Events` or `Lifetimes`.
        by: A column, for a ranking in each of its groups.
        replications: Of the bootstrap behind `fit_p`, a check on the residuals: small means that the model misses
            something, however it ranks. 0 skips it.
        seed: Of the starts and the bootstrap.
        **options: For `fit`.

    Returns:
        The `table`, the `fits` and the `best` of them.
    """
    candidates, fits, frames, errors = named_models("compare", models), {}, [], []
    check_count("replications", replications, least=0)
    suited = [each for each in candidates.values() if isinstance(data, each.reads)]
    _check_same_records(suited, data)
    unlabelled = bool(suited) and data.cause is not None and len({m.describe().reads_causes for m in suited}) > 1
    if unlabelled:
        data = without_causes(data)
    inspected = isinstance(data, Events) and INSPECTION in data.kinds
    if ungraded := inspected and len({reads_inspections(each) for each in suited}) > 1:
        data = without_inspections(data)
    for name, model in candidates.items():
        frame = pl.DataFrame({"group": pl.Series([None], dtype=pl.String), "status": "refused"})
        try:
            fits[name] = fit(model, data, by=by, seed=seed, **options)
            note = CAUSES_IGNORED if unlabelled and model.describe().reads_causes else None
            frame = _rows(fits[name], INSPECTIONS_IGNORED if ungraded and reads_inspections(model) else note)
            if replications:
                frame = frame.with_columns(fit_p=goodness_of_fit(fits[name]._fitted, replications, seed).p_value)
        except Exception as error:  # a user's own law can fail in any way
            errors.append(error)
            frame = frame.with_columns(note=pl.lit(str(error) if isinstance(error, InputError) else repr(error)))
        frames.append(frame.with_columns(model=pl.lit(name), order=pl.int_range(pl.len())))
    if not fits:
        raise errors[0]
    blank = pl.DataFrame(schema={"fit_p": pl.Float64, "note": pl.String})
    table = pl.concat([*frames, blank], how="diagonal_relaxed").fill_nan(None)
    for name in ("aic", "bic"):
        criterion = pl.when(pl.col("status") == "converged").then(name)
        table = table.with_columns((criterion - criterion.min().over("order")).alias(f"delta_{name}"))
    columns = ["group", "model", "status", "df", "loglik", "aic", "delta_aic", "bic", "delta_bic", "fit_p", "note"]
    return Comparison(table.sort("order", "delta_aic", nulls_last=True, maintain_order=True).select(columns), fits)
