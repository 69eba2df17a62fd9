"""Brown-Proschan fits of simulated histories, against Numba."""

import numpy as np
from harness import figure, in_own_process, run, timed

import jaxrel
from jaxrel.fitting.problem import Settings

TRUTH = jaxrel.BrownProschan(jaxrel.Weibull(2.0, 1.0), 0.5)
UNITS, PMS, FAILURES = 10_000, 20, 5


def fleet() -> None:
    """10,000 histories of 20 PMs and 5 failures a period, at default settings; the peer has the same 8 starts"""
    from compiled_peers import brown_proschan

    data = TRUTH.simulate(0, units=UNITS, pms=PMS, failures_per_pm=FAILURES)
    times = data.to_frame().filter(event="failure")["time"].to_numpy().reshape(UNITS, PMS + 1, FAILURES)

    def ours() -> jaxrel.Fit:
        return jaxrel.fit(jaxrel.BrownProschan(), data, by="unit")

    (first, fits), draws = timed(ours), np.nan_to_num(Settings(8).draws(3), nan=0.5)
    seconds = timed(ours, 3)[0]
    brown_proschan(times[:2], draws)
    peer, theirs = timed(lambda: brown_proschan(times, draws), 3)
    figure("Numba with analytic gradients on every core", peer, "s")
    figure("jaxrel", seconds, f"s ({first:.1f} s with compilation)")
    figure("ratio", peer / seconds, at_least=2)
    figure("share no more than 0.001 below the peer", np.mean(fits.loglik - theirs > -1e-3), at_least=0.99)
    figure("share more than 0.001 above the peer", np.mean(fits.loglik - theirs > 1e-3))


def _joined(*logs: jaxrel.Events) -> jaxrel.Events:
    lengths = np.concatenate([np.diff(log.offsets) for log in logs])
    gap, kind = (np.concatenate([getattr(log, name) for log in logs]) for name in ("gap", "kind"))
    return jaxrel.Events(gap, kind, np.append(0, np.cumsum(lengths)))


def long_fit() -> dict:
    data = TRUTH.simulate(1, pms=2000, failures_per_pm=5)
    seconds, fit = timed(lambda: jaxrel.fit(jaxrel.BrownProschan(), data))
    return {"seconds": seconds, "z": float((fit.params["perfect_pm"] - 0.5) / fit.stderr["perfect_pm"])}


def long_history() -> None:
    """one history of 2,000 PMs and 10,005 failures, alone and in a fleet of 2,000 short ones; no age is dropped"""
    found = in_own_process(long_fit)
    figure("peak memory", found["gb"], f"GB ({found['seconds']:.0f} s with the default starts)", at_most=2)
    figure("standard errors from the true perfect_pm", abs(found["z"]), at_most=4)
    short, long = (
        TRUTH.simulate(0, units=2000, pms=PMS, failures_per_pm=5),
        TRUTH.simulate(1, pms=2000, failures_per_pm=5),
    )
    for by in ("unit", None):
        fits = (
            lambda log=log, by=by: jaxrel.fit(jaxrel.BrownProschan(), log, by=by, starts=1)
            for log in (short, long, _joined(short, long))
        )
        apart, alone, together = (timed(fit, 2)[0] for fit in fits)
        figure(f"by {by}: time together over the sum of the times apart", together / (apart + alone), at_most=1.5)


if __name__ == "__main__":
    run(fleet, long_history)
