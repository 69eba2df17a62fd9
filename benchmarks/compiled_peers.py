"""The rivals that a capable user would write: NumPy over all groups at once, and Numba on every core."""

from collections.abc import Callable

import numba
import numpy as np

FAST = {"fastmath": True, "error_model": "numpy"}


@numba.njit(inline="always", **FAST)
def extrapolate(x: np.ndarray, one: np.ndarray, two: np.ndarray, reach: float, leap: np.ndarray) -> float:
    """SQUAREM's `leap` in four parameters, from x and two steps of EM. Returns its length."""
    change, bend = 0.0, 1e-300
    for j in range(4):
        change, bend = change + (one[j] - x[j]) ** 2, bend + (two[j] - 2 * one[j] + x[j]) ** 2
    length = min(max(np.sqrt(change / bend), 1.0), reach)
    for j in range(4):
        leap[j] = x[j] + 2 * length * (one[j] - x[j]) + length**2 * (two[j] - 2 * one[j] + x[j])
    return length


def weibull_in_numpy(time: np.ndarray, failed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Newton's method on the profile likelihood: (shape, scale)."""
    logs = np.log(time)
    logs -= (top := logs.max(axis=1, keepdims=True))
    count = failed.sum(axis=1)
    centre, square = np.einsum("gi,gi->g", logs, failed) / count, logs * logs
    shape = -1.5 / centre
    for _ in range(50):
        power = np.exp(shape[:, None] * logs)
        total = power.sum(axis=1)
        first, second = (np.einsum("gi,gi->g", power, each) / total for each in (logs, square))
        step = (1 / shape + centre - first) / (1 / shape**2 + second - first**2)
        if np.abs(step).max() < 1e-7:
            break
        shape = np.maximum(shape + step, shape / 2)
    return shape, np.exp(top[:, 0]) * (total / count) ** (1 / shape)


@numba.njit(**FAST)
def em_step(gaps: np.ndarray, x: np.ndarray, new: np.ndarray, work: np.ndarray) -> float:
    """Two exponential states, at x = (log rates, chances of switching). The first state is the likelier one."""
    fast, slow, leave, back = np.exp(x[0]), np.exp(x[1]), x[2], x[3]
    a, b, product, total = 1.0, 1.0, 1.0, 0.0
    for i in range(len(gaps) - 1, -1, -1):
        work[i, 0], work[i, 1] = a, b
        excess = (fast - slow) * gaps[i]
        other = np.exp(-abs(excess))
        a, b = ((1 - leave) * a + leave * b) * fast, (back * a + (1 - back) * b) * slow
        a, b = (a * other, b) if excess > 0 else (a, b * other)
        total -= min(fast, slow) * gaps[i]
        product, scale = product * (a + b), 1 / (a + b)
        a, b = a * scale, b * scale
        if not 1e-200 < product < 1e200:
            total, product = total + np.log(product), 1.0
    p, counts, times, moves = 1.0 * (a >= b), 0.0, 0.0, (0.0, 0.0, 0.0)
    for i in range(len(gaps)):
        counts, times = counts + p, times + p * gaps[i]
        out = p * leave * work[i, 1] / ((1 - leave) * work[i, 0] + leave * work[i, 1] + 1e-300)
        into = (1 - p) * back * work[i, 0] / (back * work[i, 0] + (1 - back) * work[i, 1] + 1e-300)
        if i < len(gaps) - 1:
            moves = (moves[0] + p, moves[1] + out, moves[2] + into)
        p += into - out
    new[0] = np.log(max(counts, 1e-12) / max(times, 1e-12))
    new[1] = np.log(max(len(gaps) - counts, 1e-12) / max(gaps.sum() - times, 1e-12))
    new[2], new[3] = moves[1] / max(moves[0], 1e-12), moves[2] / max(len(gaps) - 1 - moves[0], 1e-12)
    return total + np.log(product * max(a, b))


@numba.njit(**FAST)
def em_steps(gaps: np.ndarray, x: np.ndarray, steps: int) -> float:
    new, work, total = np.empty(4), np.empty((gaps.shape[1], 2)), 0.0
    for unit in gaps:
        for _ in range(steps):
            total += em_step(unit, x, new, work)
    return total / steps


@numba.njit(parallel=True, **FAST)
def squarem(gaps: np.ndarray, draws: np.ndarray, tol: float) -> np.ndarray:
    """Each unit's best log-likelihood, from a start for each row of uniform `draws`."""
    best = np.full(len(gaps), -1e300)
    for unit in numba.prange(len(gaps)):
        own, work, points = gaps[unit], np.empty((gaps.shape[1], 2)), np.empty((4, 4))
        x, one, two, leap = points[0], points[1], points[2], points[3]
        centre, spread = -np.log(own).mean() - np.euler_gamma, 0.7 * np.log(own).std()
        for draw in draws:
            x[0], x[1] = centre + spread + 3 * (draw[0] - 0.5), centre - spread + 3 * (draw[1] - 0.5)
            x[2], x[3], last, reach = 0.1 + 0.8 * draw[2], 0.1 + 0.8 * draw[3], -1e300, 4.0
            for _ in range(330):
                em_step(own, x, one, work)
                loglik = em_step(own, one, two, work)
                if loglik - last < tol:
                    break
                last, length = loglik, extrapolate(x, one, two, reach, leap)
                for j in range(4):
                    leap[j] = leap[j] if j < 2 else min(max(leap[j], two[j] / 10), 1 - (1 - two[j]) / 10)
                if em_step(own, leap, x, work) >= loglik:
                    reach *= 4.0 if length == reach else 1.0
                else:
                    x[:], reach = two, max(reach / 8, 2.0)
            best[unit] = max(best[unit], loglik)
    return best


@numba.njit(**FAST)
def _brown_proschan(x: np.ndarray, log_end: np.ndarray, log_ages: np.ndarray, failures: int) -> tuple:
    """The log-likelihood and its analytic gradient at (log shape, log scale, logit of perfect_pm)."""
    shape, p, count = np.exp(x[0]), 1 / (1 + np.exp(-x[2])), len(log_end)
    filtered, cum_hazard, logs = np.zeros((count, count)), np.zeros((count, count)), np.zeros(count)
    total = count * failures * (x[0] - shape * x[1])
    for i in range(count):
        for k in range(i + 1):
            cum_hazard[i, k] = np.exp(shape * (log_end[i, k] - x[1]))
            logs[k] = (cum_hazard[i - 1, k - 1] if k else 0.0) - cum_hazard[i, k] + (shape - 1) * log_ages[i, k]
        top, weight = logs[: i + 1].max(), 1e-300
        for k in range(i + 1):
            filtered[i, k] = ((1 - p) * filtered[i - 1, k - 1] if k else p if i else 1.0) * np.exp(logs[k] - top)
            weight += filtered[i, k]
        for k in range(i + 1):
            filtered[i, k] /= weight
        total += top + np.log(weight)
    later, hazard, weighted, ages, renewals = np.zeros(count + 1), 0.0, 0.0, 0.0, 0.0
    later[0] = 1.0
    for i in range(count - 1, -1, -1):
        renewed = later[0]
        for k in range(i + 1):
            ending = renewed * filtered[i, k]
            later[k] = later[k + 1] + ending
            hazard, ages = hazard + ending * cum_hazard[i, k], ages + later[k] * log_ages[i, k]
            weighted += ending * cum_hazard[i, k] * (log_end[i, k] - x[1])
        renewals += later[0] * (i > 0)
    n = count * failures
    return total, np.array([n + shape * (ages - n * x[1] - weighted), shape * (hazard - n), renewals - p * (count - 1)])


@numba.njit(**FAST)
def _bfgs(function: Callable, x: np.ndarray, variances: np.ndarray, data: tuple) -> float:
    inverse, step, moved = np.diag(variances), np.empty(3), np.empty(3)
    value, slope = function(x, *data)
    for _ in range(200):
        for i in range(3):
            step[i] = inverse[i, 0] * slope[0] + inverse[i, 1] * slope[1] + inverse[i, 2] * slope[2]
        if step[0] * slope[0] + step[1] * slope[1] + step[2] * slope[2] < 2e-7:
            break
        step /= max(1.0, abs(step[0]), abs(step[1]), abs(step[2]))
        trial, new_slope = function(x + step, *data)
        while trial < value and np.abs(step).max() > 1e-9:
            step /= 3
            trial, new_slope = function(x + step, *data)
        slope -= new_slope
        curve = bend = 0.0
        for i in range(3):
            moved[i] = inverse[i, 0] * slope[0] + inverse[i, 1] * slope[1] + inverse[i, 2] * slope[2]
            curve, bend, x[i] = curve + step[i] * slope[i], bend + moved[i] * slope[i], x[i] + step[i]
        for i in range(3 * (curve > 1e-14)):
            for j in range(3):
                inverse[i, j] += (
                    (1 + bend / curve) * step[i] * step[j] - moved[i] * step[j] - step[i] * moved[j]
                ) / curve
        value, slope = trial, new_slope
    return value


@numba.njit(**FAST)
def _best_by_bfgs(times: np.ndarray, draws: np.ndarray) -> float:
    best, (count, failures) = -1e300, times.shape
    log_end, log_ages = np.zeros((count, count)), np.zeros((count, count))
    for i in range(count):
        for k in range(i + 1):
            born, product = times[i - k - 1, -1] if k < i else 0.0, 1.0
            for t in times[i]:
                product *= t - born
            log_end[i, k], log_ages[i, k] = np.log(times[i, -1] - born), np.log(product)
    for draw in draws:
        scale, p = 1.5 * times[-1, -1] / count / np.sqrt(failures), 0.1 + 0.8 * draw[2]
        x = np.array([np.log(2) + 3 * (draw[0] - 0.5), np.log(scale) + 3 * (draw[1] - 0.5), np.log(p / (1 - p))])
        best = max(best, _bfgs(_brown_proschan, x, np.array([0.01, 0.01, 0.3]), (log_end, log_ages, failures)))
    return best


@numba.njit(parallel=True, **FAST)
def brown_proschan(times: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Each unit's best log-likelihood, from failure ages of shape (units, periods, failures)."""
    best = np.empty(len(times))
    for unit in numba.prange(len(times)):
        best[unit] = _best_by_bfgs(times[unit], draws)
    return best


@numba.njit(**FAST)
def _virtual_age(x: np.ndarray, gaps: np.ndarray, failed: np.ndarray) -> tuple:
    """With the scale at its best: the log-likelihood and its analytic gradient at (log shape, logits of the effects).

    Each row's hazard at its start follows from that at the end of the row before, so a row takes one log and one exp.
    """
    shape, repair, pm = np.exp(x[0]), 1 / (1 + np.exp(x[1])), 1 / (1 + np.exp(x[2]))  # the shares that are kept
    log_kept, left = (np.log(repair), np.log(pm)), (repair**shape, pm**shape)
    age = by_repair = by_pm = n = logs = logs_repair = logs_pm = total = total_shape = total_repair = total_pm = 0.0
    for i in range(len(gaps)):
        age += gaps[i]
        log, inverse, act = np.log(age), 1 / age, 0 if failed[i] else 1
        cum_hazard = np.exp(shape * log)
        onward = cum_hazard * left[act] if i < len(gaps) - 1 else 0.0
        total, total_shape = (
            total + cum_hazard - onward,
            total_shape + (cum_hazard - onward) * log - onward * log_kept[act],
        )
        total_repair += (cum_hazard - onward) * by_repair * inverse
        total_pm += (cum_hazard - onward) * by_pm * inverse
        if failed[i]:
            n, logs, total_repair = n + 1, logs + log, total_repair - onward / repair
            logs_repair, logs_pm = logs_repair + by_repair * inverse, logs_pm + by_pm * inverse
            age, by_repair, by_pm = repair * age, repair * by_repair + age, repair * by_pm
        else:
            age, by_repair, by_pm, total_pm = pm * age, pm * by_repair, pm * by_pm + age, total_pm - onward / pm
    rate = n / total
    return n * (np.log(shape * rate) - 1) + (shape - 1) * logs, np.array(
        [
            n + shape * (logs - rate * total_shape),
            (shape * rate * total_repair - (shape - 1) * logs_repair) * repair * (1 - repair),
            (shape * rate * total_pm - (shape - 1) * logs_pm) * pm * (1 - pm),
        ]
    )


@numba.njit(parallel=True, **FAST)
def virtual_age(gaps: np.ndarray, failed: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """Each unit's best log-likelihood under memory "all", from a start for each row of `effects`."""
    best = np.full(len(gaps), -1e300)
    for unit in numba.prange(len(gaps)):
        for start in effects:
            x = np.array([np.log(2), np.log(start[0] / (1 - start[0])), np.log(start[1] / (1 - start[1]))])
            best[unit] = max(best[unit], _bfgs(_virtual_age, x, np.array([0.02, 0.3, 0.3]), (gaps[unit], failed)))
    return best


@numba.njit(parallel=True, **FAST)
def renewal_forecast(
    failures: np.ndarray, offsets: np.ndarray, edges: np.ndarray, horizon: float, draws: np.ndarray
) -> np.ndarray:
    """Brown-Proschan units with PMs between the `edges` of their records, and another now: for each draw of (shape,
    scale, chance), each of four paths and each block of units, the cumulative hazard ahead. Given that, the count is
    Poisson. As jaxrel does, it sums each unit's log ages once, and filters and simulates each unit for every draw."""
    periods, units, blocks = len(edges) - 1, len(offsets) - 1, 64
    found = np.zeros((blocks, len(draws), 4))
    for block in numba.prange(blocks):
        logs, ends = np.zeros((periods, periods)), np.zeros((periods, periods))
        prior, score = np.zeros(periods), np.zeros(periods)
        for unit in range(block * units // blocks, (block + 1) * units // blocks):
            logs[:] = 0.0
            for period in range(periods):
                for born in range(period + 1):
                    ends[period, born] = np.log(edges[period + 1] - edges[born])
                    for time in failures[offsets[unit] : offsets[unit + 1]]:
                        if edges[born] < time <= edges[period + 1]:
                            logs[period, born] += np.log(time - edges[born])
            for draw in range(len(draws)):
                shape, log_scale, chance = draws[draw, 0], np.log(draws[draw, 1]), draws[draw, 2]
                hit, miss, loglik = np.log(chance), np.log1p(-chance), 0.0
                for period in range(periods):
                    prior[period], top, total = loglik + hit, -1e300, 0.0
                    for born in range(period + 1):
                        prior[born] += miss * (born < period)
                        cum_hazard = np.exp(shape * (ends[period, born] - log_scale))
                        score[born] = prior[born] + (shape - 1) * logs[period, born] - cum_hazard
                        top = max(top, score[born])
                    for born in range(period + 1):
                        score[born] = np.exp(score[born] - top)
                        total += score[born]
                    loglik = top + np.log(total)
                for path in range(4):
                    luck, born = np.random.random() * total, 0
                    while born < periods - 1 and luck > score[born]:
                        luck, born = luck - score[born], born + 1
                    age = 0.0 if np.random.random() < chance else edges[-1] - edges[born]
                    found[block, draw, path] += np.exp(shape * (np.log(age + horizon) - log_scale))
                    if age > 0:
                        found[block, draw, path] -= np.exp(shape * (np.log(age) - log_scale))
    return found.sum(axis=0)
