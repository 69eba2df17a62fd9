"""Do the default starts, which stop when they agree, find what 24 starts run in full find? All data are simulated."""

import numpy as np
from harness import figure, run, timed
from markov_peers import true_model

import jaxrel
from jaxrel import BrownProschan, Exponential, MarkovSwitching, Weibull

ONE_STATE = MarkovSwitching(1, Exponential(0.1), [[1.0]], [1.0])


def _compare(name: str, model: jaxrel.Model, data: jaxrel.Events, at_least: float) -> None:
    default, full = (jaxrel.fit(model, data, by="unit", starts=starts) for starts in (None, 24))
    cost = timed(lambda: jaxrel.fit(model, data, by="unit"))[0]
    share = 100 * np.mean(~(default.loglik < full.loglik - 1e-3) & (np.isnan(default.loglik) <= np.isnan(full.loglik)))
    figure(
        name,
        share,
        f"% of {data.size:,} units within 0.001 ({1e3 * cost / data.size:.2f} ms a unit)",
        at_least=at_least,
    )


def two_states() -> None:
    """clear causes, and none"""
    _compare("100 gaps from two states", MarkovSwitching(), true_model().simulate(1, units=4000, failures=100), 99.5)
    _compare("25 gaps from one state", MarkovSwitching(), ONE_STATE.simulate(1, units=4000, failures=25), 99)
    _compare("100 gaps from one state", MarkovSwitching(), ONE_STATE.simulate(1, units=1000, failures=100), 99)


def three_states() -> None:
    """the same"""
    _compare(
        "100 gaps from three states", MarkovSwitching(3), true_model(3).simulate(1, units=1100, failures=100), 99.5
    )
    _compare("25 gaps from one state", MarkovSwitching(3), ONE_STATE.simulate(1, units=1100, failures=25), 99)


def brown_proschan() -> None:
    """20 PMs; shape 2 and perfect_pm 0.5, or a constant rate"""
    for name, shape, failures, at_least in (
        ("5 failures a period", 2.0, 5, 99.5),
        ("1, at a constant rate", 1.0, 1, 99),
    ):
        data = BrownProschan(Weibull(shape, 1.0), 0.5).simulate(1, units=1100, pms=20, failures_per_pm=failures)
        _compare(name, BrownProschan(), data, at_least)


if __name__ == "__main__":
    run(two_states, three_states, brown_proschan)
