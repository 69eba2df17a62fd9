"""Virtual age fits of simulated histories: their speed, their starts and their bounds."""

import numpy as np
from harness import figure, run, timed

import jaxrel
from jaxrel import VirtualAge, Weibull
from jaxrel.fitting.problem import Settings

TRUTH = VirtualAge(Weibull(3.0, 1.0), 0.3, 0.7)
UNITS, DESIGN = 10_000, {"pms": 19, "failures_per_pm": 4}


def fleet() -> None:
    """10,000 histories of 19 PMs and 80 failures, at default settings"""
    from compiled_peers import virtual_age

    data = TRUTH.simulate(0, units=UNITS, **DESIGN)
    gaps, failed = data.gap.reshape(UNITS, -1), data.kind[: data.longest] == jaxrel.FAILURE

    def ours() -> jaxrel.Fit:
        return jaxrel.fit(VirtualAge(), data, by="unit")

    (first, fits), count = timed(ours), VirtualAge().maxima().default_starts()
    seconds, shares = timed(ours, 3)[0], 0.1 + 0.8 * Settings(count).draws(4)[2:, 2:]
    starts = np.vstack([[0.5, 0.5], [1e-3, 1e-3], shares**2 / (shares**2 + (1 - shares) ** 2)])
    figure("jaxrel", seconds, f"s ({first:.1f} s with compilation)")
    virtual_age(gaps[:2], failed, starts)
    for used in (count, 4, 1):
        peer, theirs = timed(lambda: virtual_age(gaps, failed, starts[:used]), 3)  # noqa: B023
        target = {"at_least": 3.0} if used == count else {}
        figure(
            f"Numba with analytic gradients on every core, {used} starts ({peer:.2f} s): ratio",
            peer / seconds,
            **target,
        )
        figure("  share no more than 0.001 below it", np.mean(fits.loglik - theirs > -1e-3), at_least=0.995)
        figure("  share more than 0.001 above it", np.mean(fits.loglik - theirs > 1e-3))


def library() -> None:
    """SurPyval has one effect for all actions, so 10,000 histories of 80 failures; it is timed on 20"""
    from surpyval.recurrent import GeneralizedRenewal

    data = TRUTH.simulate(0, units=UNITS, failures=80)
    ages = data.ages().reshape(UNITS, -1)[:20]
    seconds, fits = timed(lambda: jaxrel.fit(VirtualAge(), data, by="unit"), 2)
    peer, theirs = timed(lambda: [GeneralizedRenewal.fit(each, kijima="ii") for each in ages])
    figure(
        f"SurPyval ({peer * UNITS / len(ages):,.0f} s) over jaxrel ({seconds:.2f} s)",
        peer * UNITS / len(ages) / seconds,
    )
    figure(
        "share no more than 0.001 below it",
        np.mean(fits.loglik[:20] + [each.res.fun for each in theirs] > -1e-3),
        at_least=1,
    )


def starts() -> None:
    """default fits within 0.001 of the best of 48 starts"""
    for name, truth, design in (
        ("80 failures and 19 PMs", TRUTH, DESIGN),
        ("20 failures and 4 PMs", TRUTH, {"pms": 4, "failures_per_pm": 4}),
        ("80 failures, where nothing has any effect", VirtualAge(Weibull(2.0, 1.0), 0.0, 0.0), DESIGN),
        ("80 failures, with effects of 0.03", VirtualAge(Weibull(2.5, 1.0), 0.03, 0.03), DESIGN),
        ("300 failures, with an effect of 0.01", VirtualAge(Weibull(2.5, 1.0), 0.01, 0.0), {"failures": 300}),
        ("80 failures and 19 PMs, memory last", VirtualAge(Weibull(3.0, 1.0), 0.8, 0.9, "last"), DESIGN),
        ("the same, with harm allowed", VirtualAge(Weibull(2.0, 1.0), 0.3, -0.1, harm=True), DESIGN),
    ):
        data = truth.simulate(1, units=2000, **design)
        default, full = (jaxrel.fit(truth.freed(), data, by="unit", starts=each).loglik for each in (None, 48))
        figure(name, 100 * np.mean(~(default < full - 1e-3) & (np.isnan(default) <= np.isnan(full))), "%", at_least=99)


def coverage() -> None:
    """of the default 95% intervals, for 2,000 fleets of 12 units with a PM every 100, to age 1,000"""
    design = {"units": 12, "pm_times": list(range(100, 1000, 100)), "until": 1000}
    for memory in ("all", "last"):
        table = jaxrel.study(
            VirtualAge(Weibull(2.5, 150.0), 0.3, 0.6, memory), design, replications=2000, interval="auto"
        )
        for name, share in table.select("parameter", "coverage").rows():
            figure(f"memory {memory}, {name}", 100 * share, "%", at_least=92, at_most=98)


if __name__ == "__main__":
    run(fleet, library, starts, coverage)
