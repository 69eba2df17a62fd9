"""What a fit says of lives and of modes, with bounds."""

import warnings
from collections.abc import Sequence

import numpy as np
import polars as pl

from ..arrays import Numbers
from ..data import Lifetimes
from ..data.table import as_array, checked_amount
from ..errors import InputError
from ..inference.bounds import Request
from ..inference.quantities import LifeRatio, ModeShare, OfLife, Responsibility
from ..models.wrappers.stated import Stated, average_stress, far_outside
from .effects import effects
from .estimates import Bounds, Estimates

MANY_MODES = 8  # past which the profile of each one's share costs more than all the rest of a fit
MANY_CHANCES = 64  # distinct ones, past which "auto" stands for Wald bounds on their logits


class Answers(Estimates):
    """The part of `Fit` that summaries are made from."""

    def _doubt(self, covariates: Stated | None) -> None:
        if covariates is None and (average := average_stress(self._fitted.model)):
            warnings.warn(
                f"This is for {average}, the average in the data. For others, give covariates= (--covariate).",
                stacklevel=4,
            )
        if covariates:
            self._fitted.model.setting(covariates, ())
            for caution in far_outside(self._fitted.model, self._fitted.data, covariates):
                warnings.warn(caution, stacklevel=4)

    def _of_life(
        self,
        what: str,
        points: np.ndarray,
        request: Request,
        age: Numbers | None,
        covariates: Stated | None,
        without: str | Sequence[str],
    ) -> Bounds:
        self._doubt(covariates)
        without = [without] if isinstance(without, str) else [str(each) for each in without]
        setting = self._fitted.model.setting(covariates or {}, without) if covariates or without else np.zeros(0)
        quantity = OfLife(what, age is not None, len(setting))
        if quantity.width:
            ages = [] if age is None else [checked_amount("age", age)]
            try:
                points = np.stack(np.broadcast_arrays(points, *ages, *setting), axis=-1)
            except ValueError:
                raise InputError(f"age has shape {ages[0].shape}, which does not go with {points.shape}") from None
        return self._bounds(quantity, points, request)

    def reliability(
        self,
        t: Numbers,
        level: float = 0.95,
        method: str = "auto",
        side: str = "both",
        *,
        replications: int = 999,
        age: Numbers | None = None,
        covariates: Stated | None = None,
        without: str | Sequence[str] = (),
    ) -> Bounds:
        """The probability that a life exceeds `t`; or, from an `age`, that it lasts `t` more.

        Args:
            t: Times.
            level: As for `confint`.
            method: As for `confint`.
            side: As for `confint`.
            replications: As for `confint`.
            age: The age that a part has reached, from which its remaining life is counted.
            covariates: A part's values by column, or paths, as for `Regression.at`.
            without: Modes that are designed out, or populations that are screened out.

        Returns:
            The estimate and its bounds.
        """
        request = Request(level, method, {"lower": "upper", "upper": "lower"}.get(side, side), replications)
        cum_hazard = self._of_life("cumulative_hazard", checked_amount("t", t), request, age, covariates, without)
        bounds = Bounds(*np.exp(-np.array([cum_hazard.estimate, cum_hazard.upper, cum_hazard.lower])))
        bounds.method = cum_hazard.method
        return bounds

    def b_life(
        self,
        percent: Numbers = 10.0,
        level: float = 0.95,
        method: str = "auto",
        side: str = "both",
        *,
        replications: int = 999,
        age: Numbers | None = None,
        covariates: Stated | None = None,
        without: str | Sequence[str] = (),
    ) -> Bounds:
        """The time by which `percent` of lives have ended: B10 by default.

        Args:
            percent: One or several.
            level: As for `confint`.
            method: As for `confint`.
            side: As for `confint`.
            replications: As for `confint`.
            age: The age that a part has reached, from which its remaining life is counted.
            covariates: A part's values by column, or paths, as for `Regression.at`.
            without: Modes that are designed out, or populations that are screened out.

        Returns:
            The estimate and its bounds.
        """
        percent = as_array("percent", percent)
        if not np.all((percent > 0) & (percent < 100)):
            raise InputError(f"percent must lie between 0 and 100, not {percent}")
        request = Request(level, method, side, replications)
        return self._of_life("quantile", percent / 100, request, age, covariates, without)

    def mean_life(
        self,
        level: float = 0.95,
        method: str = "auto",
        side: str = "both",
        *,
        replications: int = 999,
        age: Numbers | None = None,
        covariates: Stated | None = None,
        without: str | Sequence[str] = (),
    ) -> Bounds:
        """The mean of the life that `b_life` refers to; or, from an `age`, of what remains of it.

        Args:
            level: As for `confint`.
            method: As for `confint`.
            side: As for `confint`.
            replications: As for `confint`.
            age: The age that a part has reached, from which its remaining life is counted.
            covariates: A part's values by column, or paths, as for `Regression.at`.
            without: Modes that are designed out, or populations that are screened out.

        Returns:
            The estimate and its bounds.
        """
        return self._of_life("mean", np.zeros(()), Request(level, method, side, replications), age, covariates, without)

    def acceleration_factor(
        self,
        test: Stated,
        use: Stated,
        level: float = 0.95,
        method: str = "auto",
        side: str = "both",
        *,
        percent: float = 10.0,
    ) -> Bounds:
        """How many times as long life is in `use` as in the `test`.

        Args:
            test: Covariates by column, as for `b_life`.
            use: Likewise.
            level: As for `confint`.
            method: As for `confint`.
            side: As for `confint`.
            percent: The B-life that is compared. Under an effect on time, all give the same.

        Returns:
            The estimate and its bounds.
        """
        if not 0 < percent < 100:
            raise InputError(f"percent must lie between 0 and 100, not {percent}")
        if self._description.covariates is None:
            raise InputError(f"this {self._description.name} fit has no covariates, and so no acceleration factor")
        self._doubt(test)
        self._doubt(use)
        settings = [self._fitted.model.setting(each, ()) for each in (use, test)]
        quantity = LifeRatio(*map(len, settings))
        return self._bounds(quantity, np.hstack([percent / 100, *settings]), Request(level, method, side))

    def effects(self, level: float = 0.95, method: str = "auto") -> pl.DataFrame:
        """What each covariate does, with the others held as they are.

        Args:
            level: As for `confint`.
            method: As for `confint`. Where repairable units differ more than the model allows, "auto" is "robust".

        Returns:
            A row for each `term`, or each of its levels. For the `change` named, the `ratio` of lives or of hazards
            has its bounds and a `p_value`; `term_p_value` tests all of a term's rows at once.
        """
        tables = [effects(each, level, method) for each in (self if self.by is not None else [self])]
        return pl.concat(tables)

    def _modes(self) -> np.ndarray:
        if not (names := self._fitted.model.failure_modes().names()):
            raise InputError(f"{self._description.name} has no modes; see competing-modes and mixed-population")
        return np.array(names)

    def _table(self, bounds: Bounds, **columns: np.ndarray) -> pl.DataFrame:
        """A row for each group and each entry of the `columns`."""
        count = np.size(bounds.estimate) // len(self)
        names = self._group_column().gather(np.repeat(np.arange(len(self)), count))
        found = {key: np.reshape(values, -1) for key, values in bounds._asdict().items()}
        heads = {key: np.tile(np.reshape(values, -1), len(self)) for key, values in columns.items()}
        return pl.DataFrame({"group": names} | heads | found | {"method": np.repeat(bounds.method, count)})

    def mode_shares(
        self, t: Numbers = np.inf, level: float = 0.95, method: str = "auto", *, of_failures: bool = False
    ) -> pl.DataFrame:
        """The share of parts that each mode, or population, has ended by each age.

        Args:
            t: Ages; by default, in the end.
            level: As for `confint`.
            method: As for `confint`. For over eight modes, "auto" gives Wald bounds on the logits.
            of_failures: Whether the shares are of the failures by that age, and not of all parts.

        Returns:
            A row for each mode and age.
        """
        names, t = self._modes(), as_array("t", t).reshape(-1)
        if not np.all(t > 0):
            raise InputError(f"t must be positive, not {t}")
        mode, age = np.repeat(np.arange(len(names)), len(t)), np.tile(t, len(names))
        method = self._errors.quickest if method == "auto" and len(names) > MANY_MODES else method
        bounds = self._bounds(ModeShare(of_failures), np.column_stack([mode, age]), Request(level, method))
        # Only a mode that was left out has no share at all, and the data do not say that.
        known = (pl.col("estimate") != 0) | (not self._fitted.model.maxima().leaves_out)
        shares = pl.when(known).then(pl.col("estimate", "lower", "upper")).otherwise(np.nan)
        return self._table(bounds, mode=names[mode], age=age).with_columns(shares)

    def probable_causes(self, level: float = 0.95, method: str = "auto") -> pl.DataFrame:
        """The chance of each candidate mode for a masked failure; or, in a mixed lot, that a part is weak.

        Args:
            level: As for `confint`.
            method: As for `confint`. For many rows, "auto" gives Wald bounds on the logits.

        Returns:
            A row for each `row` of the data that is in doubt, and each of its candidates.
        """
        names, data = self._modes(), self._fitted.data
        assert isinstance(data, Lifetimes)
        if data.part is not None and data.batch is not None:
            raise InputError('probable causes need covariates that do not change, or effect="hazard"')
        if self.by is not None:
            tables = []
            for n, each in enumerate(self):
                table, rows = each.probable_causes(level, method), self._fitted.groups.members(np.array([n]))
                tables.append(table.with_columns(row=rows[table["row"].to_numpy()]))
            return pl.concat(tables)
        possible = self._fitted.model.failure_modes().candidates(data)
        row, mode = np.nonzero(possible & (possible.sum(axis=1) > 1)[:, None])
        covariates = np.zeros((data.size, 0)) if data.covariates is None else data.covariates
        cause = np.full(data.size, -1) if data.cause is None else data.cause
        rows = np.column_stack([data.time, data.unit_ends(), data.failed, cause, covariates])
        distinct, which = np.unique(np.column_stack([mode, rows[row]]), axis=0, return_inverse=True)
        request = Request(level, self._errors.quickest if method == "auto" and len(distinct) > MANY_CHANCES else method)
        quantity = Responsibility(covariates.shape[1])
        found = self._bounds(quantity, distinct, request) if len(row) else Bounds(*np.zeros((3, 0)))
        bounds = Bounds(*(each[which.reshape(-1)] for each in found))
        bounds.method = found.method
        return self._table(bounds, row=row, age=data.unit_ends()[row], failed=data.failed[row], mode=names[mode])
