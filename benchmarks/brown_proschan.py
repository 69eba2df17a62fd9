"""Brown-Proschan fits of simulated histories, against a Numba likelihood under SciPy's L-BFGS-B."""

from typing import Any

import numpy as np
from harness import figure, in_own_process, run, timed

import jaxrel

TRUTH = jaxrel.BrownProschan(jaxrel.Weibull(2.0, 1.0), 0.5)
UNITS, PMS, FAILURES, COMPARED = 10_000, 20, 5, 1000


def make_peer() -> Any:
    """The peer too tabulates its sums of log ages once, and gets the same start."""
    import numba
    from scipy.optimize import minimize

    @numba.njit(fastmath=True)
    def tabulate(times: Any) -> Any:
        count = len(times)
        log_end, log_ages = np.zeros((count, count)), np.zeros((count, count))
        for i in range(count):
            for k in range(i + 1):
                born = times[i - k - 1, -1] if k < i else 0.0
                log_end[i, k] = np.log(times[i, -1] - born)
                for t in times[i]:
                    log_ages[i, k] += np.log(t - born)
        return log_end, log_ages

    @numba.njit(fastmath=True)
    def loss(x: Any, log_end: Any, log_ages: Any) -> float:
        shape, p, count = np.exp(x[0]), x[2], len(log_end)
        total = count * FAILURES * (x[0] - shape * x[1])
        filtered, spent, logs = np.zeros(count), np.zeros(count), np.zeros(count)
        for i in range(count):
            for k in range(i, -1, -1):
                now = np.exp(shape * (log_end[i, k] - x[1]))
                logs[k] = (spent[k - 1] if k else 0.0) - now + (shape - 1) * log_ages[i, k]
                filtered[k], spent[k] = (1 - p) * filtered[k - 1] if k else (p if i else 1.0), now
            top, weight = logs[: i + 1].max(), 1e-300
            for k in range(i + 1):
                filtered[k] *= np.exp(logs[k] - top)
                weight += filtered[k]
            filtered /= weight
            total += top + np.log(weight)
        return -total

    def fit(times: np.ndarray) -> float:
        start = [np.log(2), np.log(1.5 * times[-1, -1] / np.sqrt(len(times) * times.size)), 0.5]
        return -minimize(loss, start, tabulate(times), "L-BFGS-B", bounds=[(-3, 4), (None, None), (1e-9, 1 - 1e-9)]).fun

    return fit


def fleet() -> None:
    """10,000 histories of 20 PMs and 5 failures a period, from one start"""
    data = TRUTH.simulate(0, units=UNITS, pms=PMS, failures_per_pm=FAILURES)
    times = data.to_frame().filter(event="failure")["time"].to_numpy().reshape(UNITS, PMS + 1, FAILURES)

    def ours() -> jaxrel.Fit:
        return jaxrel.fit(jaxrel.BrownProschan(), data, by="unit", starts=1)

    first, fits = timed(ours)
    seconds, peer = timed(ours, 3)[0], make_peer()
    peer(times[0])
    peer_seconds, theirs = timed(lambda: np.array([peer(unit) for unit in times[:COMPARED]]))
    figure(f"Numba and L-BFGS-B, from {COMPARED} units", peer_seconds * UNITS / COMPARED, "s")
    figure("jaxrel", seconds, f"s ({first:.1f} s with compilation; {fits.steps.mean():.1f} steps a unit)")
    figure("ratio", peer_seconds * UNITS / COMPARED / seconds, at_least=20)
    excess = fits.loglik[:COMPARED] - theirs
    figure("share no more than 0.001 below the peer", np.mean(excess > -1e-3), at_least=0.99)
    figure("share more than 0.001 above the peer", np.mean(excess > 1e-3))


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
