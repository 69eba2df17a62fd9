"""The covariates to come: as stated, or else as they last were; and the calendar's own."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..data import Data
from ..data.clock import TIME_UNITS
from ..data.spells import CALENDAR, MONTHS, SAME_TIME, change_with_time, columns_at, mid_month, origins, year_of
from ..data.table import Cells, Column, Index
from ..errors import InputError, check_limit
from ..models.base.course import CovariatePath
from ..models.base.model import Model
from ..models.wrappers.design import level_named
from ..models.wrappers.regression import Regression, regression_in
from ..models.wrappers.stated import Stated
from ..models.wrappers.steps import as_steps


def checked(model: Model, covariates: Stated) -> tuple[np.ndarray, list[dict]]:
    """The steps of a path, with the columns' own names."""
    if not isinstance(covariates, Mapping):
        raise InputError(
            f'covariates must be a dict, such as {{"load": 2}} or {{"load": {{0: 2, 30: 3}}}}, not {covariates!r}'
        )
    if (regression := regression_in(model)) is None:
        model.setting(covariates, ())  # which refuses any
        return np.zeros(1), [{}]
    if CALENDAR in (stated := regression._design.spelled(covariates)):
        raise InputError("a forecast starts at the end of the record, so its date cannot be set")
    starts, settings = as_steps(stated, from_zero=False)
    for setting in settings if regression.network is None else ():
        regression.setting(setting, ())
    return starts, settings


class Outlook(NamedTuple):
    model: Regression
    data: Data  # the record
    source: Index  # for each unit in service, its place there; -1 for a new one
    starts: Float[np.ndarray, "spells"]  # from now
    settings: list[dict]  # what is stated for each spell
    looks_back: bool = False  # in a back-test, a reading of the cut's very moment had not yet come in

    @classmethod
    def of(cls, model: Model, data: Data, source: Index, covariates: Stated, horizon: float) -> "Outlook | None":
        """None where each unit simply keeps the covariates of its last row."""
        regression, (starts, settings) = regression_in(model), checked(model, covariates)
        if regression is None or not (covariates or change_with_time(data, regression._design.columns)):
            return None
        if CALENDAR in regression._design.columns:
            year, today = year_of(data), data.labels.today / TIME_UNITS["years"]  # type: ignore[operator]
            check_limit("changes of covariates in a forecast", horizon / year * MONTHS, "Shorten the horizon.")
            months = np.arange(np.floor(today * MONTHS) + 1, (today + horizon / year) * MONTHS) / MONTHS
            steps, starts = starts, np.union1d(starts, (months - today) * year)
            dates = mid_month(today + starts / year + 1e-9)
            stated = np.searchsorted(steps, starts, side="right") - 1
            settings = [settings[n] | {CALENDAR: date} for n, date in zip(stated, dates, strict=True)]
        return cls(regression, data, source, starts[starts < horizon], settings[: np.count_nonzero(starts < horizon)])

    def latest(self, units: Index) -> dict[str, Cells]:
        """The last readings of these units. A new one has none."""
        data, new = self.data, self.source[units] < 0
        rows, now = (
            np.maximum(self.source[units], 0),
            data.unit_ends() if data.labels.reach is None else data.labels.reach,
        )
        now = now - self.looks_back * 100 * SAME_TIME * (np.abs(origins(data)) + now)
        found = columns_at(data, set(self.model._design.columns) - {CALENDAR}, rows, now[rows])
        return {
            name: cells._replace(codes=np.where(new, -1, cells.codes))
            if isinstance(cells, Column)
            else np.where(new, np.nan, cells)
            for name, cells in found.items()
        }

    def _cells(self, name: str, value: Any, count: int) -> Cells:
        design = self.model._design
        for variable in (each for each in design.variables if each.column == name and design.levels_in(each)):
            level = level_named(variable, value, design.levels_in(variable))
            if all(design.levels_in(each) for each in design.variables if each.column == name):
                return Column(np.zeros(count, int), np.array([level]))
        return np.full(count, float(value))

    def path(self, units: Index, running: Float[np.ndarray, "units spells"]) -> CovariatePath:
        """`running` is each unit's running time up to each start. What is unknown is at the reference."""
        latest, count, design = self.latest(units), len(units), self.model._design
        stated = ({name: self._cells(name, value, count) for name, value in each.items()} for each in self.settings)
        matrix = np.stack([design.matrix(latest | each, count) for each in stated], axis=1) - self.model.reference
        spare = (0, 0), (0, -len(self.starts) % 6 * (len(self.starts) > 1))  # so that like horizons share a program
        starts: Any = np.pad(running, spare, constant_values=np.inf)
        covariates: Any = np.pad(np.nan_to_num(matrix), (*spare, (0, 0)))
        return CovariatePath(starts, covariates)
