"""Plans for fleets, and systems: their calibration and their speed. The fleets are simulated without jaxrel."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from harness import figure, in_own_process, run, timed
from scipy import optimize, stats

import jaxrel
from jaxrel import Events, Lifetimes, System, Weibull

Rule = Callable[[int, np.ndarray], np.ndarray]  # from a period and the times since the last jobs, to who gets one
FUTURES = 400


class Fleet(NamedTuple):
    """A job costs 1, and a period lasts 1."""

    life: stats.rv_continuous  # at a load of 0
    load: np.ndarray
    price: np.ndarray  # of a failure
    repairable: bool  # then a failure leaves the age as it was, and a job renews with a chance of 0.7

    @classmethod
    def of(
        cls, units: int, life: stats.rv_continuous, differ: bool, repairable: bool, generator: np.random.Generator
    ) -> "Fleet":
        load, log_price = differ * generator.standard_normal((2, units))
        return cls(life, load, 8 * np.exp(0.5 * log_price), repairable)

    def wait(self, age: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        pace = np.exp(0.3 * self.load)
        return self.life.isf(self.life.sf(age * pace) * generator.random(age.shape)) / pace - age

    def costs(self, age: np.ndarray, since: np.ndarray, rule: Rule, periods: int, seed: int) -> np.ndarray:
        """In each of many futures."""
        generator, total = np.random.default_rng(seed), np.zeros(FUTURES)
        age, since = (np.tile(each, (FUTURES, 1)) for each in (age, since))
        for period in range(periods):
            job = np.broadcast_to(rule(period, since), age.shape)
            renewed = job & (generator.random(age.shape) < (0.7 if self.repairable else 1))
            age, since, left = age * ~renewed, since * ~job + 1, np.ones(age.shape)
            total += job.sum(axis=1)
            while left.any():
                fails = (wait := self.wait(age, generator)) < left
                age = np.where(fails, (age + wait) * self.repairable, age + left)
                left, total = np.where(fails, left - wait, 0), total + fails @ self.price
            since = since if self.repairable else age
        return total


def history_of_parts(fleet: Fleet, generator: np.random.Generator) -> tuple:
    """Each place was filled 5 to 15 periods ago, and its parts have run until they failed."""
    age, lives, places = generator.uniform(5, 15, len(fleet.load)), [], []
    going = np.ones(len(age), bool)
    while going.any():
        going &= (life := fleet.wait(0 * age, generator)) < age
        lives, places, age = [*lives, life[going]], [*places, np.flatnonzero(going)], age - life * going
    places = np.concatenate([np.arange(len(age)), *places])
    columns = {"load": fleet.load[places], "price": fleet.price[places]}
    data = Lifetimes(np.concatenate([age, *lives]), np.arange(len(places)) >= len(age), columns=columns)
    return jaxrel.fit(Weibull(), data, covariates=["load"] if fleet.load.any() else None), age, age


def history_of_units(fleet: Fleet, generator: np.random.Generator) -> tuple:
    """Eight PMs each, from 1 to 7 periods apart."""
    age, rows = np.zeros(len(fleet.load)), [[] for _ in fleet.load]
    for number in range(9):
        last = number == 8
        left = (span := generator.uniform(0 if last else 1, 4 if last else 7, len(age))).copy()
        while (going := left > 0).any():
            fails = (wait := fleet.wait(age, generator)) < left
            gap = np.minimum(wait, left)
            for unit in np.flatnonzero(going):
                rows[unit].append((gap[unit], "failure" if fails[unit] else "end" if last else "pm"))
            age, left = age + gap, left - gap
        age = age * (last | (generator.random(len(age)) > 0.7))
    gaps, events = ([[row[n] for row in each] for each in rows] for n in (0, 1))
    log = Events.from_gaps(gaps, events=events, columns={"load": fleet.load, "price": fleet.price})
    return jaxrel.fit(jaxrel.BrownProschan(), log, covariates=["load"]), age, span


def oldest_first(budget: int, interval: float = 0.0) -> Rule:
    """It sees each failure as it comes, which the plan's calendar does not."""
    return lambda _, since: (np.argsort(np.argsort(-since, axis=1), axis=1) < budget) & (since >= interval)


def as_a_calendar(rule: Rule, since: np.ndarray, periods: int) -> Rule:
    flags = []
    for period in range(periods):
        flags.append(rule(period, since[None])[0])
        since = since * ~flags[-1] + 1
    return lambda period, _: flags[period]


def compare(
    title: str, fleets: int, units: int, life: stats.rv_continuous, differ: bool, repairable: bool, targets: bool = True
) -> None:
    generator, budget, periods, found, held = np.random.default_rng(0), units // 12, 4, [], []
    for number in range(fleets):
        fleet = Fleet.of(units, life, differ, repairable, generator)
        fit, age, since = (history_of_units if repairable else history_of_parts)(fleet, generator)
        plan, flags = jaxrel.plan(fit, periods, 1, "price", budget, periods=periods), np.zeros((periods, units), bool)
        for period, unit in plan.work.select("period", "unit").rows():
            flags[period - 1, int(unit.split()[-1])] = True
        costs = fleet.costs(age, since, lambda period, _: flags[period], periods, number)  # noqa: B023
        held.append(
            [np.mean((plan.cost.lower <= costs) & (costs <= plan.cost.upper)), plan.cost.estimate / costs.mean()]
        )
        if number < 12:
            rivals = [fleet.costs(age, since, oldest_first(budget, t), periods, number).mean() for t in range(0, 12, 2)]
            ahead = fleet.costs(age, since, as_a_calendar(oldest_first(budget), since, periods), periods, number)
            found.append([costs.mean(), ahead.mean(), *rivals, plan.by_period["spent"].sum() / (budget * periods)])
    own, ahead, *rivals, spent = np.transpose(found)
    most, band = (0.999, (86, 95)) if targets else (None, ())
    figure(f"{title}: share of the budget that is spent", spent.mean())
    figure("true cost over that of oldest first, as a calendar drawn up today", own.sum() / ahead.sum(), at_most=most)
    figure("over that of oldest first, chosen anew in each period", own.sum() / rivals[0].sum(), at_most=most)
    figure("over that of the one interval that is best in hindsight", own.sum() / np.min(rivals, 0).sum(), at_most=most)
    figure("promised over true cost", np.mean(held, axis=0)[1])
    figure(f"90% ranges hold, in {fleets} fleets", 100 * np.mean(held, axis=0)[0], "%", *band)


def parts() -> None:
    """240 places over 4 periods, with a budget for 20 jobs in each; rivals are run on 12 fleets"""
    compare("loads and costs differ", 150, 240, stats.weibull_min(3, scale=10), True, False)
    compare("the same, but lives are gamma", 60, 240, stats.gamma(8, scale=1.1), True, False)
    compare("all are alike", 20, 240, stats.weibull_min(3, scale=10), False, False, targets=False)


def repairable() -> None:
    """60 units whose PMs work with a chance of 0.7, with a budget for 5 in each of 4 periods"""
    compare("loads and costs differ", 20, 60, stats.weibull_min(2.2, scale=7), True, True)


def system_bounds() -> None:
    """95% bounds on B10 of "board & (pump | pump) & 2 of (fan, fan, fan)", from about 13, 20 and 18 failures"""
    generator, held = np.random.default_rng(1), []
    truth = {"board": stats.expon(scale=90), "pump": stats.weibull_min(2, scale=15), "fan": stats.lognorm(0.6, 0, 16)}
    models = {"board": (jaxrel.Exponential(), 80), "pump": (Weibull(), 30), "fan": (jaxrel.LogNormal(), 36)}

    def reliability(t: float) -> float:
        board, pump, fan = (each.sf(t) for each in truth.values())
        return board * (1 - (1 - pump) ** 2) * (3 * fan**2 - 2 * fan**3)

    b10 = optimize.brentq(lambda t: reliability(t) - 0.9, 0, 50)
    for _ in range(400):
        lives = {name: truth[name].rvs(size, generator) for name, (_, size) in models.items()}
        fits = {name: jaxrel.fit(models[name][0], Lifetimes(np.minimum(t, 16), t < 16)) for name, t in lives.items()}
        _, lower, upper = System("board & (pump | pump) & 2 of (fan, fan, fan)", fits).b_life(10)
        held.append(lower <= b10 <= upper)
    figure("bounds cover, in 400 systems", 100 * np.mean(held), "%", 92, 98)


def series_bounds() -> None:
    """the same for eight parts in series, each with its own fit to about 10 failures"""
    generator, held, b10 = np.random.default_rng(4), [], (-np.log(0.9) / 8) ** 0.5
    for _ in range(150):
        lives = generator.weibull(2, (8, 16))
        fits = jaxrel.fit(Weibull(), Lifetimes(np.minimum(lives, 1), lives < 1), by="group")
        _, lower, upper = System(" & ".join("abcdefgh"), dict(zip("abcdefgh", fits, strict=True))).b_life(10)
        held.append([b10 < lower, b10 > upper])
    below, above = 100 * np.mean(held, axis=0)
    figure("bounds cover, in 150 systems", 100 - below - above, f"% ({below:.1f}% are too high)", 92, 98)


def one_plan(repairable: bool) -> dict:
    generator = np.random.default_rng(2)
    life = stats.weibull_min(2.2, scale=7) if repairable else stats.weibull_min(3, scale=10)
    fleet = Fleet.of(10_000, life, True, repairable, generator)
    fit = (history_of_units if repairable else history_of_parts)(fleet, generator)[0]
    cost, hours = generator.uniform(0.5, 1.5, (2, fit.data.size))

    def forecast() -> str:
        return fit.forecast(12, **({"plan": "as-before"} if repairable else {"replace": True})).summary()

    def plan() -> float:
        budget = 2000 if repairable else 800
        found = jaxrel.plan(fit, 12, cost, "price", budget, 1.02 * budget, periods=12, hours=hours)
        return found.summary() and found.gap

    (ahead, _), (planning, gap) = timed(forecast), timed(plan)
    return {"forecast": ahead, "plan": planning, "gap": gap}


def _speed(repairable: bool) -> None:
    found = in_own_process(one_plan, repairable)
    figure("gap", 100 * found["gap"], "%", at_most=1)
    figure("memory", found["gb"], "GB", at_most=2)
    said = "({plan:.0f} s against {forecast:.0f} s, with compilation and the summaries)".format(**found)
    figure("time over that of their forecast", found["plan"] / found["forecast"], said, at_most=10)


def speed() -> None:
    """10,000 parts over 12 periods, each with its own costs and hours, under a budget and a crew"""
    _speed(False)


def speed_of_pms() -> None:
    """the same for the PMs of repairable units"""
    _speed(True)


def one_system(size: int) -> dict:
    generator = np.random.default_rng(3)
    lives = generator.uniform(500, 2000, (size // 5, 1)) * generator.weibull(2, (size // 5, 40))
    fits = jaxrel.fit(Weibull(), Lifetimes(lives), by="group")
    text = " & ".join(f"(p{n} | p{n}) & 2 of (p{n}, p{n}, p{n})" for n in range(size // 5))

    def answer() -> str:
        return System(text, {f"p{n}": each for n, each in enumerate(fits)}).summary(50.0, repair_time=1.0)

    return {"first": timed(answer)[0], "later": timed(answer)[0]}


def system_size() -> None:
    """the summary of a system of 100 parts from 20 fits, and of 1,000 from 200"""
    small, large = (in_own_process(one_system, size) for size in (100, 1000))
    for name in ("first", "later"):
        figure(f"{name} call: ratio of times", large[name] / small[name], f"({large[name]:.1f} s)", at_most=13)


if __name__ == "__main__":
    run(speed, speed_of_pms, system_size, parts, repairable, system_bounds, series_bounds)
