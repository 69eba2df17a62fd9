"""Simulated Markov switching fleets, and the peers that fit them."""

import functools
from typing import Any

import numpy as np

import jaxrel

TOL = 1e-8


def true_model(states: int = 2) -> jaxrel.MarkovSwitching:
    """Rates a factor of ten apart from 0.1 down, each state staying with probability 0.1."""
    transition = np.where(np.eye(states, dtype=bool), 0.1, 0.9 / (states - 1))
    return jaxrel.MarkovSwitching(
        states, jaxrel.Exponential(0.1 ** np.arange(1, states + 1)), transition, np.ones(states) / states
    )


def first_start(gaps: np.ndarray, states: int) -> np.ndarray:
    """The rates from which jaxrel's first start sets out."""
    logs = np.log(gaps)
    return np.exp(-logs.mean() - logs.std() * np.linspace(-0.7, 0.7, states) - np.euler_gamma)


def hmmlearn_fit(gaps: np.ndarray, rate: np.ndarray, transition: Any = None, initial: Any = None) -> float:
    """The maximum that hmmlearn reaches from this start."""
    model = _exponential_hmm()(
        len(rate), n_iter=100_000, tol=TOL, implementation="scaling", params="str", init_params=""
    )
    model.rate_ = rate
    model.startprob_ = np.ones(len(rate)) / len(rate) if initial is None else initial
    model.transmat_ = np.ones((len(rate), len(rate))) / len(rate) if transition is None else transition
    return model.fit(gaps[:, None]).monitor_.history[-1]


@functools.cache
def _exponential_hmm() -> Any:
    from hmmlearn.base import BaseHMM

    class ExponentialHMM(BaseHMM):
        def _init(self, X: Any, lengths: Any = None) -> None:
            self.n_features = 1

        def _compute_likelihood(self, X: Any) -> Any:
            return self.rate_ * np.exp(-X * self.rate_)

        def _initialize_sufficient_statistics(self) -> dict:
            return super()._initialize_sufficient_statistics() | {"count": 0.0, "time": 0.0}

        def _accumulate_sufficient_statistics(
            self, stats: dict, X: Any, lattice: Any, posteriors: Any, *passes: Any
        ) -> None:
            super()._accumulate_sufficient_statistics(stats, X, lattice, posteriors, *passes)
            stats["count"] += posteriors.sum(axis=0)
            stats["time"] += X[:, 0] @ posteriors

        def _do_mstep(self, stats: dict) -> None:
            super()._do_mstep(stats)
            self.rate_ = stats["count"] / stats["time"]

    return ExponentialHMM
