"""Slow, plain calculations that share no code with jaxrel."""

import itertools

import numpy as np
from scipy.special import gammaln, logsumexp


def chain_paths(initial, transition, log_emission):
    """Every path of states, and the log of its joint probability with the observations."""
    steps, states = np.shape(log_emission)
    paths = np.array(list(itertools.product(range(states), repeat=steps)))
    with np.errstate(divide="ignore"):
        logs = np.log(initial)[paths[:, 0]] + np.log(transition)[paths[:, :-1], paths[:, 1:]].sum(axis=1)
    return paths, logs + np.asarray(log_emission)[np.arange(steps), paths].sum(axis=1)


def chain_loglik(rate, transition, initial, gaps):
    with np.errstate(divide="ignore"):
        predicted, log_transition, total = np.log(initial), np.log(transition), 0.0
    for emission in np.log(rate) - np.outer(gaps, rate):
        joint = predicted + emission
        term = np.logaddexp.reduce(joint)
        predicted, total = np.logaddexp.reduce((joint - term)[:, None] + log_transition, axis=0), total + term
    return total


def maintenance_outcomes(law, perfect_pm, perfect_repair, gaps, events):
    """For a SciPy law: every outcome of every event, its log joint probability, and the age at which it leaves."""
    chances = [{"pm": perfect_pm, "failure": perfect_repair, "replace": 1.0}.get(event, 0.0) for event in events]
    outcomes = list(itertools.product(*([0, 1] if 0 < p < 1 else [int(p)] for p in chances)))
    logs, ages = [], []
    for outcome in outcomes:
        age = total = 0.0
        for gap, event, p, renewed in zip(gaps, events, chances, outcome, strict=True):
            total += (law.logpdf if event == "failure" else law.logsf)(age + gap) - law.logsf(age)
            total += np.log(p if renewed else 1 - p)
            age = 0.0 if renewed else age + gap
        logs.append(total)
        ages.append(age)
    return np.array(outcomes), np.array(logs), np.array(ages)


def shares(logs):
    return np.exp(logs - logsumexp(logs))


def gradient(f, x, step=1e-5):
    x = np.asarray(x, float)
    return np.array([(np.asarray(f(x + d)) - np.asarray(f(x - d))) / (2 * step) for d in step * np.eye(len(x))])


def hessian(f, x, step=1e-4):
    return gradient(lambda y: gradient(f, y, step), x, step)


def gamma_mixed(failures, cum_hazard, variance):
    """log E z**failures exp(-z spent), for a gamma factor with mean 1."""
    a = 1 / variance
    return a * np.log(a) + gammaln(failures + a) - gammaln(a) - (failures + a) * np.log(a + cum_hazard)


def renewal_paths(law, perfect_pm, perfect_repair, gaps, events):
    """For every outcome of every event: its log chance plus the log hazards at failures, and the hazard spent."""
    chances = np.array([{"pm": perfect_pm, "failure": perfect_repair, "replace": 1.0}.get(e, 0.0) for e in events])
    outcomes = np.array(list(itertools.product(*([0, 1] if 0 < p < 1 else [int(p)] for p in chances))))
    start = np.zeros(outcomes.shape)
    for row in range(1, len(gaps)):
        start[:, row] = np.where(outcomes[:, row - 1], 0.0, start[:, row - 1] + gaps[row - 1])
    end = start + gaps
    log_hazards = (law.logpdf(end) - law.logsf(end))[:, np.array(events) == "failure"].sum(axis=1)
    log_chances = np.log(np.where(outcomes, chances, 1 - chances)).sum(axis=1)
    return log_chances + log_hazards, np.sum(law.logsf(start) - law.logsf(end), axis=1)


def virtual_ages(gaps, events, effects, memories):
    """The virtual age at the start of each row, and after the last."""
    ages, since = [0.0], 0.0
    for gap, event in zip(gaps, events, strict=True):
        age, since = ages[-1] + gap, since + gap
        if event in ("failure", "pm"):
            age, since = age - effects[event == "pm"] * (age if memories[event == "pm"] == "all" else since), 0.0
        age, since = (0.0, 0.0) if event == "replace" else (age, since)
        ages.append(age)
    return np.array(ages)


def virtual_age_sums(law, gaps, events, effects, memories):
    """The sum of log hazards at failures, and the hazard spent."""
    start, events = virtual_ages(gaps, events, effects, memories)[:-1], np.array(events)
    end = start + gaps
    log_hazards = (law.logpdf(end) - law.logsf(end))[events == "failure"]
    return log_hazards.sum(), np.sum((law.logsf(start) - law.logsf(end))[events != "start"])
