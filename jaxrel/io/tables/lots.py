"""A table of the numbers made or sold, whose units have no row of their own unless they were claimed."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...data.table import distinct_rows, plain_name
from ...errors import InputError
from ..cells.dates import read_dates
from ..cells.intake import read_table, refuse_totals
from ..cells.numbers import read_counts
from ..cells.table import Numbers, Table, stacked
from ..evidence.claims import is_dated, names_days_or_months
from ..options import Options
from ..roles.finding import BY_NAME, Roles
from ..roles.selection import selected
from ..roles.values import distinct_names
from ..roles.vocabulary import words_of
from .claim_dates import Dates, month_of, with_months_dated

_SOLD, _MADE = ("sale", "sold", "regist", "deliver", "retail", "service"), ("prod", "buil", "made", "manufact", "mfg")


class Lots(NamedTuple):
    roles: Roles
    role: str  # the date that they go by: "produced" or "installed"
    dates: Dates
    counts: Numbers
    shared: list[str]  # the columns that the claims have too

    def beside(self, claims: Table) -> Table:
        """With the columns of the `claims`, which are blank but for the shared ones."""
        own = self.roles.table
        blank = {name: cells.clear(own.height) for name, cells in claims.columns.items()}
        return replace(own, columns=blank | {name: own.columns[name] for name in self.shared})


def _only(roles: Roles, role: str, names: list[str], what: str) -> str:
    if len(names) != 1:
        raise roles.missing(f"column that alone holds {what}")
    return roles.take(role, names[0], BY_NAME)


def read_lots(claims: Roles, options: Options, today: float) -> Lots:
    table = read_table(options.lots, options.recognizer, options.dialect._replace(sheet=None))  # type: ignore[arg-type]
    refuse_totals(table)
    roles = Roles(table.keep(selected(table, options.where)), {})
    columns = roles.table.columns
    dated = [n for n in columns if names_days_or_months(columns[n])] or [n for n in columns if is_dated(columns[n])]
    when = _only(roles, "time", [n for n in dated if n not in roles.candidates("shipped", "count")], "months or dates")
    named = roles.candidates("shipped", "count", "made", "produced", "sold")
    count = _only(
        roles,
        "count",
        named[:1] or [n for n in roles.unclaimed() if n not in claims.table.columns],
        "numbers made or sold",
    )
    words = plain_name(f"{words_of(when)} {words_of(count)}")
    sold, made = (any(word in words for word in each) for each in (_SOLD, _MADE))
    role = "installed" if (sold and not made) or (not made and "produced" not in claims.found) else "produced"
    if role not in claims.found:
        raise InputError(
            f"{table.name} counts the units {'sold' if role == 'installed' else 'made'}, but {claims.table.name} has "
            f"no such dates to match; name their column with {role}= (--{role})"
        )
    table, months = with_months_dated(roles.table, [when])
    dates = Dates.of(read_dates([(table, when)], options.dialect)[0], today, bool(months))
    counts = read_counts(table, [count], options.decimal)[:, 0]
    table.refuse(~dates.known, f"{when} is missing")
    table.refuse(np.isnan(counts), f"{count} is missing")
    shared = [
        name
        for name in roles.unclaimed()
        if name in claims.table.columns
        and name not in {claims.found.get(r) for r in claims.found if not r.startswith("where")}
    ]
    table.remarks.append(
        f"the numbers {'sold' if role == 'installed' else 'made'} by {'month' if dates.monthly else 'day'}"
    )
    return Lots(roles, role, dates, counts, shared)


def left_in(lots: Lots, claims: Table, name: str, dates: Dates, counts: Numbers) -> Numbers:
    """Each lot's units that have no row among the `claims`, whose column `name` has these `dates`."""
    remedy = "Fill it in" + ", or give lots of production, which need no dates of sale" * (lots.role == "installed")
    claims.refuse(~dates.known, f"{name} is missing, so the claim belongs to no lot. {remedy}")
    if dates.monthly and not lots.dates.monthly:
        raise InputError(f"{claims.name} has months under {name}, so {lots.roles.table.name} must count by month too")
    days, both = np.append(lots.dates.middle, dates.middle), stacked([lots.beside(claims), claims])
    keys = [distinct_names(both.columns[each], [])[0] for each in lots.shared]
    rows, which = distinct_rows(month_of(days) if lots.dates.monthly else days, *keys)
    of_lots, of_claims = np.split(which, [len(lots.counts)])
    listed = np.bincount(of_lots, minlength=len(rows))
    if (again := listed[of_lots] > 1).any() and set(lots.roles.unclaimed()) <= set(lots.shared):
        first = lots.roles.table.place(int(np.argmax(again)))
        claims.cautions.append(f"Some lots have several rows, whose numbers were added (the first: {first}).")
    claims.refuse(listed[of_claims] == 0, f"{lots.roles.table.name} has no lot for this claim", claims.columns[name])
    units, claimed = np.bincount(of_lots, lots.counts, len(rows)), np.bincount(of_claims, counts, len(rows))
    lots.roles.table.refuse(
        (claimed > units)[of_lots], "the lot has more claims than units", claimed[of_lots].astype(int)
    )
    return np.round(lots.counts * (1 - claimed / np.maximum(units, 1e-300))[of_lots], 9)
