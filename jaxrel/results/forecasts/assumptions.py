"""A forecast's assumptions and cautions in words, and its count beside that of the period just past."""

from collections.abc import Iterator
from typing import cast

import numpy as np

from ...data import Data, Events, Lifetimes
from ...data.claims import NO_REPORT
from ...data.kinds import FAILURE, PM
from ...data.spells import CALENDAR
from ...forecasting.group import GroupForecast
from ...forecasting.period_effects import CLEAR
from ...forecasting.recent import Recent, decompose
from ...forecasting.scenario import AS_BEFORE
from ...forecasting.upkeep import NEVER, Cadence, since_last
from ...inference.claims import Compensator
from ...inference.early_warning import early_warning
from ...io.cells.table import counted
from ...models.wrappers.meeting import changing_columns
from ...models.wrappers.regression import regression_in
from ...models.wrappers.stated import far_outside, in_words
from ...wording import listed, shown, unit_of
from ..summary import MOST_NAMED

MUCH = 1.25  # the ratio from which a forecast differs much from the period before, if chance does not explain it

NOISY = 0.05
AS_COVER_RUNS = "the units are at other stages of their cover than they were then"


def day_of(moment: float) -> str:
    return str(np.datetime64(int(moment), "us").astype("datetime64[D]"))


def length_of(time: float, data: Data) -> str:
    """A time with its unit."""
    text = shown(float(time), 4)
    return text + (unit_of(data).removesuffix("s") if text == "1" and data.labels.time_unit else unit_of(data))


def _listed(names: list[str]) -> str:
    return ", ".join(names[:MOST_NAMED]) + f" and {len(names) - MOST_NAMED:,} more" * (len(names) > MOST_NAMED)


def who(ahead: GroupForecast) -> Iterator[str]:
    fleet, noun, count = ahead.basis.fleet, ahead.basis.fleet.noun, ahead.in_service
    data, present = fleet.data, f"{counted(count, noun)} {'is' if count == 1 else 'are'} in service"
    if data.labels.today is not None:
        yield f"The forecast starts at the end of the record, {day_of(data.labels.today)}, when {present}."
    elif fleet.dated:
        yield f"The forecast starts at the end of the record, when {present}."
    else:
        yield f"The data have no calendar, so {present}, each from the age at which its record ends."
    if gone := data.counts @ fleet.departed:
        names = f" ({_listed(fleet.names[fleet.departed].tolist())})" * isinstance(data, Events)
        how = "retired" if isinstance(data, Events) else "replaced or taken out"
        left = f"{counted(round(gone), noun)}, {how}, or with a record that ended early"
        yield f"Left out, but counted in the fit: {left}{names}."
    if fleet.silent.any():
        silent = f"{counted(fleet.silent.sum(), noun)}, silent for implausibly long"
        how = "Taken to be in service" if ahead.scenario.keep_silent else "Left out, as probably gone"
        yield f"{how}: {silent} ({_listed(fleet.names[fleet.silent].tolist())})."


def _interval(cadence: Cadence, ahead: GroupForecast) -> str:
    usual, low, high = cadence.span(ahead.service.counts)
    spread = f" (mostly {shown(low, 3)} to {shown(high, 3)})" * int(high > 1.1 * low)
    return f"{shown(usual, 3)}{unit_of(ahead.fitted.data)}{spread}"


def pms(ahead: GroupForecast) -> Iterator[str]:
    scenario, data, cadence = ahead.scenario, ahead.fitted.data, ahead.service.upkeep.pms
    total = f": about {ahead.planned[0]:,.0f} in all" * ahead.known
    counts = ahead.service.counts
    given_up = counts < 0 if cadence is NEVER else cadence.lapsed(since_last(cast(Events, ahead.service.data))[:, 0])
    lapsed, names = counts @ given_up, _listed(ahead.service.names[given_up & (counts > 0)].tolist())
    if cadence is not NEVER and lapsed < counts.sum():
        yield f"PMs go on as before, about every {_interval(cadence, ahead)} from each unit's last one{total}."
        if lapsed:
            yield f"No PM is done on {counted(lapsed, 'unit')} whose PMs seem to have been given up ({names})."
    elif scenario.pm_every is not None:
        start = "its last one, or at once if that is overdue" if scenario.from_last else "today"
        every = shown(float(scenario.pm_every)) + unit_of(data) * scenario.in_age
        yield f"Each unit has a PM every {every}, counted from {start}{total}."
    elif scenario.sets_pms:
        yield f"Each unit has PMs at the times given{total}."
    elif data.holds(PM) and not ahead.basis.pms_matter:
        yield "The model gives PMs no effect, so it does not matter whether they go on."
    elif isinstance(data, Events):
        ended = data.holds(PM) and scenario.plan == AS_BEFORE
        yield "No PM is done" + (": the log shows no interval at which they still come." if ended else ".")


def replacements(ahead: GroupForecast) -> Iterator[str]:
    upkeep, scenario, noun = ahead.service.upkeep, ahead.scenario, ahead.basis.fleet.noun
    total = f": about {ahead.planned[1]:,.0f} in all" * ahead.known
    if scenario.replace_at is not None:
        age = length_of(scenario.replace_at, ahead.fitted.data)
        yield f"A {noun} is replaced when its age reaches {age}, or at once if it is older{total}."
    elif upkeep.replacements is not NEVER:
        what = "Planned replacements go on" if upkeep.refilling else "Working parts are taken out, and not replaced,"
        yield f"{what} as before, at an age of about {_interval(upkeep.replacements, ahead)}{total}."
        data = ahead.service.data
        ages = since_last(data)[:, 1] if isinstance(data, Events) else data.unit_ends()
        if lapsed := ahead.service.counts @ upkeep.replacements.lapsed(ages):
            yield f"That leaves out {counted(lapsed, noun)}, long overdue, and taken to run until they fail."
    if upkeep.renewing > 0.995:
        yield f"A failed {noun} is replaced by a new one, which can fail too."
    elif upkeep.renewing:
        yield f"A failed {noun} is replaced by a new one {upkeep.renewing:.0%} of the time, as it has been."
    elif not upkeep.retiring:
        yield "A failed unit is repaired, and goes on." if noun == "unit" else "A failed part is not replaced."
    if upkeep.retiring:
        yield f"After {upkeep.retiring:.0%} of failures the unit is retired, as it has been; otherwise it goes on."


def use(ahead: GroupForecast) -> Iterator[str]:
    service, scenario, data, noun = ahead.service, ahead.scenario, ahead.fitted.data, ahead.basis.fleet.noun
    if (cover := scenario.cover(data)) is not None:
        past = f"; {counted(service.counts @ (service.room == 0), noun)} of those in service are past it"
        yield f"Failures count only up to the end of the warranty, at an age of {length_of(cover, data)}{past}."
    if not scenario.in_age:
        usage = np.average(service.usage, weights=service.counts if service.counts.any() else None)
        idle = service.counts @ (service.usage == 0)
        standing = f", and {idle:,.0f} stand idle" if idle else ""
        yield f"On average a {noun} gains an age of {length_of(usage, data)} in one unit of the horizon{standing}."
    added = service.counts.sum() - ahead.in_service
    joins = f"{counted(added, f'new {noun}')} join as shipped" if added else f"No {noun} is added"
    yield f"{joins}, and none is retired." if service.upkeep.refilling and not service.upkeep.retiring else f"{joins}."


def covariates(ahead: GroupForecast) -> Iterator[str]:
    if (model := regression_in(ahead.fitted.model)) is None:
        return
    design, fleet = model._design, ahead.basis.fleet
    stated = design.spelled(ahead.scenario.covariates or {})
    if stated:
        yield f"As stated, for every {fleet.noun}, with times from now: {in_words(stated)}."
    if kept := [name for name in design.columns if name not in (*stated, CALENDAR)]:
        changing = [name for name in changing_columns(model, fleet.data) if name in kept]
        fixed = [name for name in kept if name not in changing]
        what = [*[f"own {_listed(fixed)}"] * bool(fixed), *[f"last reading of {_listed(changing)}"] * bool(changing)]
        heirs = ", and so does one that replaces it" * bool(changing and ahead.service.upkeep.renewing)
        others = " A new one has the average." * bool(ahead.service.counts.sum() > ahead.in_service)
        advice = " For another future, give covariates= (--covariate)." * bool(changing)
        yield f"Each {fleet.noun} keeps its {', and its '.join(what)}{heirs}.{others}{advice}"
    functions = {each.function for each in design.variables}
    if "season" in functions:
        yield "The fitted season comes round again."
    if "trend" in functions:
        yield "The fitted trend goes on at the same rate."


def _level(ahead: GroupForecast) -> Iterator[str]:
    effects, correction, model = ahead.basis.period_effects, ahead.basis.correction, ahead.model_expected.total[0, 0]
    bias, shrinkage = (1.0, 1.0) if correction is None else (correction.bias.mean(), correction.shrinkage)
    periods = "periods" if ahead.basis.fleet.dated else "ages"
    if effects is not None and effects.evidence > CLEAR:
        season = ", partly with the season" * effects.seasonal
        yield f"The whole fleet has good and bad {periods}{season}. The range allows for that."
    causes = []
    if effects is not None and abs(np.log(own := ahead.factor / bias / shrinkage)) > 0.005:
        if effects.followed:
            why = "the fleet's level, in which the recent past counts most"
        elif effects.revised:
            why = "the time that units were really in service, which is not that of the fit"
        else:
            why = "the failures seen, against those it expected"
        causes.append(f"by {own:.2f} for {why}")
    if abs(np.log(bias)) > 0.005:
        causes.append(f"by {bias:.2f} because in the back-test it came out too {'high' if bias < 1 else 'low'}")
    if model > 0 and (causes or shrinkage != 1):
        multiplied = f" That is multiplied {', and '.join(causes)}." * bool(causes)
        yield f"The model alone expects {shown(model, 3)} failures.{multiplied}"
    if correction is not None and shrinkage != 1:
        yield (
            f"If all went on as before, the model would expect {shown(correction.own, 3)}, and the rate of the period "
            f"just past would give {shown(correction.carried_on, 3)}. By the back-test, in which the latest cuts count "
            f"most, that rate gets {correction.weight:.0%} of the weight, which multiplies the forecast by "
            f"{shrinkage:.2f}."
        )


def _noise(ahead: GroupForecast) -> Iterator[str]:
    if (noise := ahead.model_expected.noise) > NOISY:
        yield (
            f"Each unit's own figures are means over simulated futures, and are off by about {noise:.0%}; so units "
            "that are that close may change places. Those errors all but cancel in the total."
        )


def _claims(ahead: GroupForecast) -> Iterator[str]:
    data, laws = ahead.fitted.data, ahead.fitted.model.describe().laws
    today = "" if data.labels.today is None else f", {day_of(data.labels.today)}"
    yield f"The forecast starts at the record's end{today}, with {counted(ahead.in_service, 'unit')} unclaimed."
    yield "It counts each unit's first claim, on the day that it is reported."
    cover, limit = ahead.scenario.cover(data), data.labels.claims and data.labels.claims.mileage_limit
    ends = [f"{length_of(cover, data)} after the sale"] if cover is not None else []
    ends += [f"at a mileage of {shown(float(limit))}"] if limit and "usage" in laws else []
    yield f"Cover ends {', or '.join(ends)}." if ends else "Cover does not end."
    idle = {"sales_lag": "waits to be sold", "reporting_delay": "is reported late", "retirement": "is scrapped unseen"}
    if absent := [words for name, words in idle.items() if name not in laws]:
        yield f"No unit {listed(absent, 'or')}."
    if ahead.known and ahead.basis.period_effects is None:
        yield "No month is better or worse than another, beyond chance."
    added = ahead.service.counts.sum() - ahead.in_service
    yield f"{counted(added, 'new unit')} are made as given." if added else "No more units are made."


def assumptions(ahead: GroupForecast) -> list[str]:
    if ahead.fitted.model.forecasting().counts_claims:
        said = [*_claims(ahead), *covariates(ahead)]
    else:
        said = [*who(ahead), *pms(ahead), *replacements(ahead), *use(ahead), *covariates(ahead)]
    return [*said, *_level(ahead), *_noise(ahead)] if ahead.known and ahead.service.counts.any() else said


def dropped_work(ahead: GroupForecast) -> list[str]:
    """The maintenance that the record has and the forecast has not."""
    scenario, data, upkeep = ahead.scenario, ahead.fitted.data, ahead.service.upkeep
    if scenario.plan == AS_BEFORE or not (isinstance(data, Events) or data.labels.replaced is not None):
        return []
    seen = ahead.basis.fleet.upkeep
    dropped = {
        "PMs": data.holds(PM) and ahead.basis.pms_matter and not scenario.sets_pms,
        "planned replacements": seen.replacements is not NEVER and upkeep.replacements is NEVER,
        "replacements after failures": seen.renewing > 0.05 and not upkeep.renewing,
    }
    return [name for name, stops in dropped.items() if stops]


def _unreported(ahead: GroupForecast) -> Iterator[str]:
    """Without the dates of reports, a delay shows only as a lack of recent failures."""
    data = ahead.fitted.data
    if not (ahead.fitted.model.forecasting().counts_claims and NO_REPORT in data.labels.cautions):
        return
    record = Compensator(ahead.fitted, cast(Lifetimes, data))
    now, length = record.claims.age, record.claims.age.max() / 12
    seen, due = (np.sum(each(now) - each(now - length)) for each in (record.seen_by, record.expected_by))
    if seen < due - 3 * np.sqrt(due):
        yield (
            f"Do not rely on this forecast. In the last {length_of(float(f'{length:.2g}'), data)} only {seen:,.0f} "
            f"failures are on record, where {due:,.0f} were due: probably the rest are not yet reported. Give their "
            "usual delay with reporting_delay= (--reporting-delay)."
        )


def cautions(ahead: GroupForecast, level: float) -> Iterator[str]:
    fleet, kept = ahead.basis.fleet, ahead.scenario.keep_silent
    yield from far_outside(ahead.fitted.model, fleet.data, ahead.scenario.covariates or {})
    if ahead.known and ahead.fitted.model.maxima().leaves_out and np.isnan(ahead.fitted.values).any():
        yield "The modes that the fit left out, for too few failures, add none to this forecast."
    pooled = ahead.fitted.model.forecasting().counts_claims and fleet.dated and fleet.data.covariates is None
    if pooled and (worse := early_warning(fleet.data).filter("alarm")["lot"].to_list()):
        yield (
            f"The forecast takes all lots to be alike, so it is too low for those that are worse: {_listed(worse)}. To "
            "give them a level of their own, mark them in a column, and take that as a covariate."
        )
    yield from _unreported(ahead)
    if dropped := dropped_work(ahead):
        yield (
            f"The record has {' and '.join(dropped)}, but the forecast has none: they stop today. To let them go on, "
            'give plan="as-before" (--plan as-before).'
        )
    if (correction := ahead.basis.correction) is not None and correction.disagrees:
        yield (
            f"The model ({shown(correction.own, 3)}) and the rate of the period just past "
            f"({shown(correction.carried_on, 3)}) disagree by more than chance, and the range may not span both. If "
            "the fleet or its upkeep has changed in a way that the back-test did not see, go by the model, without "
            "cuts= (--cuts)."
        )
    if fleet.silent.any():
        units = np.flatnonzero(fleet.silent)[np.argsort(-fleet.quiet_for[fleet.silent], kind="stable")]
        names = [f"{fleet.names[unit]} ({length_of(round(fleet.quiet_for[unit], 2), fleet.data)})" for unit in units]
        without, with_them = (
            "{} failures ({:,.0f} to {:,.0f})".format(shown(count[0], 3), *count[1:])
            for count in (ahead.with_silent(keep).count(level) for keep in (False, True))
        )
        advice = "" if kept else " For that, give keep_silent=True (--keep-silent)."
        if np.any(fleet.data.unit_ends()[units] > fleet.ends[units] * (1 + 1e-9)):
            advice += (
                " The fit counts their silence as time without a failure. If they are gone, that distorts it, and no "
                "forecast for another plan can be trusted: give them dates of retirement (--retired), and fit again."
            )
        group = "" if ahead.fitted.names is None else f" in group {ahead.fitted.names[0]}"
        yield (
            f"Silent for implausibly long{group}: {_listed(names)}. If they are gone, expect {without}; if they are "
            f"still in service, {with_them}.{advice}"
        )


def _end_at_failures(data: Data) -> bool:
    return isinstance(data, Events) and bool(np.mean(data.kind[data.offsets[1:] - 1] == FAILURE) > 0.5)


def _reasons(ahead: GroupForecast, ratio: float) -> Iterator[str]:
    """Those steps from the recent count to the forecast that make up much of their `ratio`."""
    gone, seen, foreseen, ran, will_run = decompose(ahead)
    data, noun, model = ahead.fitted.data, ahead.basis.fleet.noun, ahead.model_expected.total[0, 0]

    def matters(top: float, bottom: float) -> bool:
        return bool(np.log(top / bottom) / np.log(ratio) > 0.25)

    if matters(seen + 0.5, seen + gone + 0.5):
        yield f"{gone:,.0f} of those were on units that are no longer in service"
    if ran > 0 and will_run > 0 and matters(will_run, ran):
        yield f"the {noun}s at risk will run {shown(will_run / ran, 2)} times as long in all as they did then"
    if min(ran, will_run, foreseen, model) > 0 and matters(model / will_run, foreseen / ran):
        rate = f"the model has them fail {shown(model / will_run / (foreseen / ran), 2)} times as often"
        planned = ahead.scenario.sets_pms or ahead.scenario.replace_at is not None
        stopped = " and ".join(dropped_work(ahead)) * bool(ratio > 1)
        ages = "at their ages" + " and under the covariates to come" * (ahead.service.outlook is not None)
        yield f"{rate}, " + (f"as the {stopped} stop" if stopped else ages + " and by this plan" * planned)
    # The shrinkage towards that period's rate says nothing of what was usual in it.
    foreseen *= ahead.factor / (1.0 if ahead.basis.correction is None else ahead.basis.correction.shrinkage)
    if foreseen > 0 and matters(foreseen + 0.5, seen + 0.5):
        if ratio < 1 and not ahead.basis.fleet.dated and _end_at_failures(data):
            yield "most records end at a failure, which swells the count of their last stretch"
        else:
            usual = f"{shown(foreseen, 3)} would have been usual"
            yield f"it was a {'bad' if ratio < 1 else 'good'} period, in which {usual}, and we cannot tell why"


def beside_recent(ahead: GroupForecast, past: Recent) -> str:
    data, horizon, in_age = ahead.fitted.data, ahead.scenario.horizon, ahead.scenario.in_age
    if np.isnan(past.failures):
        return "The data have no calendar, so the count in the period just past is not known."
    length = length_of(horizon, data) if in_age else shown(float(horizon))
    if past.covered < 0.95:
        said = f"The whole record spans only {past.covered:.0%} of that period, and has {past.failures:,.0f} failures."
        return said if past.covered >= 0.01 else "The whole record spans under 1% of that period."
    undated_log = isinstance(data, Events) and not ahead.basis.fleet.dated
    when = f"In the last {length} of each record" if undated_log else f"In the {length} just past"
    said = f"{when} there {'was' if past.failures == 1 else 'were'} {past.failures:,.0f}."
    if not ahead.known:
        return said
    expected = ahead.expected
    ratio = (expected + 0.5) / (past.failures + 0.5)
    if 1 / MUCH < ratio < MUCH:
        return said
    if abs(np.sqrt(expected + 3 / 8) - np.sqrt(past.failures + 3 / 8)) < 1:
        return f"{said} With so few, chance alone makes such a difference."
    claims = ahead.fitted.model.forecasting().counts_claims
    reasons = AS_COVER_RUNS if claims else "; ".join(_reasons(ahead, ratio))
    direction = f"The forecast is {'lower' if ratio < 1 else 'higher'}"
    return f"{said} {direction}: {reasons}." if reasons else f"{said} {direction}, and we cannot tell why."
