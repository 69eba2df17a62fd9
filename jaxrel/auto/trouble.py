"""Which columns, causes and units are the trouble, in words."""

from collections.abc import Iterator

import polars as pl

from ..data.tallies import NOT_RECORDED
from ..report.page import Finding
from ..wording import listed, roughly, shown, with_range
from .drivers import KEPT, NO_SIGN, PERHAPS, PROXY, SHAPE, TWIN, UNTRIED, Drivers
from .verdicts import LIKELY, UNCLEAR, UNKNOWN, UNSEEN, YES, Verdicts

DRIVES, WHERE = "What drives the failures?", "Where do the failures and their costs fall?"
MOST_EFFECTS, MOST_LISTED = 4, 8


def _some(names: list[str]) -> str:
    return listed([*names[:MOST_LISTED], *[f"{len(names) - MOST_LISTED} more"] * (len(names) > MOST_LISTED)])


def _effects(verdicts: Verdicts) -> Iterator[str]:
    table = verdicts.best.fit.effects(verdicts.level, verdicts.method)
    what = "the life" if table["of"][0] == "life" else "the rate of failures"
    for (term,), rows in table.group_by("term", maintain_order=True):
        shown_rows = (
            rows.sort("p_value", maintain_order=True).head(MOST_EFFECTS).select("change", "ratio", "lower", "upper")
        )
        said = [f"{change}, gives {with_range(ratio)} times" for change, *ratio in shown_rows.rows()]
        said[0] += f" {what}"
        yield f"For {term}: {'; '.join(said)}{'; and so on' * (rows.height > MOST_EFFECTS)}."


def on_drivers(drivers: Drivers, verdicts: Verdicts) -> Finding:
    kept, tried = [each.column for each in drivers.those(KEPT)], len(drivers.columns) - len(drivers.those(UNTRIED))
    fitted, said = bool(kept) and verdicts.best.fit._description.covariates is not None, list[str]()
    if fitted:
        said += _effects(verdicts)
    elif kept:
        said.append("No model could be fitted with that, so the other answers do not allow for it.")
    if drivers.splitting:
        said.append(f"The groups of {drivers.splitting} age in different ways, so each is also analysed by itself.")
    said += [
        f"{e.column} seems to matter by itself, but not clearly once {e.note} is known." for e in drivers.those(PROXY)
    ]
    said += [
        f"{each.column} goes with {each.note}, and would explain as much: units that have one without the other would "
        "settle which it is."
        for each in drivers.those(TWIN)
    ]
    if weak := [f"{each.column} (p = {shown(each.p_value, 1)})" for each in drivers.those(PERHAPS)]:
        said.append(f"There is a hint of {_some(weak)}, but chance gives as much among {tried} columns.")
    if innocent := [each.column for each in drivers.those(NO_SIGN)]:
        said.append(f"Nothing clear shows for {_some(innocent)}.")
    if untried := [f"{each.column} ({each.note})" for each in drivers.those(UNTRIED)]:
        said.append(f"Not tried: {_some(untried)}.")
    kept += [each.column for each in drivers.those(SHAPE)]
    said += ["What goes with failures need not cause them."] * bool(kept)
    answer = "Not clearly." if weak else UNSEEN if tried else UNKNOWN
    answer = f"{'Probably ' * bool(drivers.those(TWIN))}{listed(kept)}." if kept else answer
    return Finding(DRIVES, answer, " ".join(said), verdicts.command(verdicts.best) if fitted else "")


def on_pareto(table: pl.DataFrame) -> Finding:
    key, costly = table.columns[0], "cost" in table.columns
    shares = [f"{name} ({shown(100 * share, 2)}%)" for name, share in table.select(key, "share").head(5).rows()]
    total = (
        f"the failures' cost of {shown(table['cost'].sum(), 4)}"
        if costly
        else f"{table['failures'].sum():,.0f} failures"
    )
    text = f"By {key}, of {total}: {', '.join(shares)}{f', and {table.height - 5:,} more' * (table.height > 5)}."
    return Finding(WHERE, "", text.replace(NOT_RECORDED, "none on record"))


def with_worst_units(found: Finding, units: pl.DataFrame, drivers: Drivers, verdicts: Verdicts) -> Finding:
    """The finding on units, which columns may answer. A plain fit with frailty has named its worst already."""
    best, columns = verdicts.best.fit, verdicts.data.labels.columns
    kept = [each.column for each in drivers.those(KEPT) if each.column in columns]
    if kept and best._description.covariates is not None:
        beyond = {True: f"Beyond that: {found.text}", False: "Beyond that, no difference is clear."}
        text = f"They differ by {listed(kept)}. {beyond[found.answer in (*LIKELY, UNCLEAR)]}"
        found = found._replace(answer=YES, text=text, command=verdicts.command(verdicts.best))
    if found.answer not in LIKELY or "Worst are" in found.text:
        return found
    worst = units.filter(pl.col("failures") > pl.col("expected")).head(3).select("unit", "failures", "expected").rows()
    counts = "; ".join(f"{name}, with {seen:,} for {roughly(expected)}" for name, seen, expected in worst)
    return found._replace(text=f"{found.text} Worst are, by their failures against the fleet's rate: {counts}.")
