"""A subclass is fitted by its own likelihood, and by its parent's shortcuts only where they still hold."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxrel
import jaxrel.testing
from jaxrel import BrownProschan, Exponential, InputError, MarkovSwitching, PowerLaw, Process, VirtualAge, Weibull

CALENDAR = {"units": 6, "pm_times": [100, 200], "until": 300}
TWO_RATES = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5])


def leaning(parent, name):
    """With a term for each failure that draws one parameter towards 1."""

    class Leaning(parent):
        def block_loglik(self, block):
            distance = jnp.sum(jnp.log(self.values()[name]) ** 2)
            return super().block_loglik(block) - 0.02 * self.tally(block).sums["failures"] * distance

    return Leaning


@pytest.mark.parametrize(
    ("parent", "name", "held", "log"),
    [
        (
            VirtualAge,
            "shape",
            {"repair_effect": 0.0},
            lambda: VirtualAge(Weibull(2.5, 80), 0.0, 0.6).simulate(0, **CALENDAR),
        ),
        (BrownProschan, "shape", {}, lambda: BrownProschan(Weibull(2.5, 80), 0.6).simulate(0, **CALENDAR)),
        (MarkovSwitching, "rate", {"initial": [0.5, 0.5]}, lambda: TWO_RATES.simulate(0, units=1, failures=150)),
    ],
)
def test_an_overridden_likelihood_is_the_one_that_is_maximised(parent, name, held, log, x64):
    assert parent.__subclasscheck__(parent)  # which fills the cache that a class in the making would answer from
    log, kind = log(), leaning(parent, name)
    own, plain = (jaxrel.fit(each(**held), log) for each in (kind, parent))
    assert_allclose(own.loglik, own.model.log_likelihood(log), rtol=1e-9)

    def loss(steps):
        return -own.model.with_values({name: own.params[name] * jnp.exp(steps)}).log_likelihood(log)

    assert_allclose(jax.grad(loss)(np.zeros(np.shape(own.params[name]))), 0, atol=1e-3)
    assert np.abs(np.log(own.params[name] / plain.params[name])).max() > 0.005


def test_a_changed_law_loses_its_em_step():
    class Slower(Exponential):
        def cumulative_hazard_at(self, age):
            return super().cumulative_hazard_at(age) / 2

        def log_hazard(self, age):
            return super().log_hazard(age) - np.log(2)

    log = TWO_RATES.simulate(0, units=2, failures=100)
    slow, plain = (jaxrel.fit(MarkovSwitching(2, law()), log) for law in (Slower, Exponential))
    assert_allclose(slow.params["rate"], 2 * plain.params["rate"], rtol=1e-4)


def test_an_accelerator_that_is_kept_wrongly_fails_the_check():
    class Kept(leaning(VirtualAge, "shape")):
        local_loglik = VirtualAge.local_loglik

    checks = [name for name in vars(jaxrel.testing._Trial) if name[0] != "_" and "accelerators" not in name]
    with pytest.raises(AssertionError, match="has a slope of"):
        jaxrel.testing.check_model(Kept(Weibull(2.5, 80), 0.0, 0.6), held=["repair_effect"], skip=checks, **CALENDAR)


@pytest.mark.parametrize(
    ("parent", "hook"), [(PowerLaw, "after"), (VirtualAge, "cumulative_hazard"), (Weibull, "cumulative_hazard")]
)
def test_a_hook_that_a_closed_form_skips_gets_a_warning(parent, hook):
    with pytest.warns(UserWarning, match=f"overrides {hook}.*will ignore"):
        type(parent)("Changed", (parent,), {hook: lambda self, *arguments: None})


class Wearing(Process):
    scale: float = None

    def cumulative_hazard(self, age, memory):
        return (age / self.scale) ** 2 * (1.0 if memory is None else memory)


class Lucky(Wearing):
    def after(self, memory, age, kind, luck):
        return memory, jnp.where((kind == jaxrel.PM) & (luck < 0.1), 0.0, age)


class Unequal(Wearing):
    def fresh(self, luck):
        return jnp.where(luck < 0.2, 5.0, 1.0), 0 * luck


class Steady(Wearing):
    def fresh(self, luck):
        return 2 + 0 * luck, 0 * luck


def test_hidden_luck_is_simulated_but_refused_where_it_would_be_ignored():
    for kind, hook in ((Lucky, "after"), (Unequal, "fresh")):
        with pytest.raises(InputError, match=f"{hook} uses its luck"):
            jaxrel.fit(kind(), kind(80.0).simulate(0, **CALENDAR))
    with pytest.raises(InputError, match="fresh uses its luck.*life"):
        Unequal(80.0).life()
    assert Lucky(80.0).life().cumulative_hazard(40.0) == pytest.approx(0.25)
    log = Steady(80.0).simulate(0, **CALENDAR)
    best = optimize.brentq(lambda scale: 6 * 2 * (300 / scale) ** 2 - log.failures.sum(), 1, 1000)
    assert jaxrel.fit(Steady(), log).params["scale"] == pytest.approx(best)


class Empty(Weibull):
    pass


class Rewritten(Weibull):
    def cumulative_hazard_at(self, age):
        return super().cumulative_hazard_at(age)


class EmptyProcess(PowerLaw):
    pass


@pytest.mark.parametrize("kind", [Empty, Rewritten, EmptyProcess])
def test_the_same_mathematics_gives_the_same_bounds(kind):
    parent = kind.__base__
    data = parent(2, 100).simulate(
        0, **({"parts": 30, "until": 70} if parent is Weibull else {"units": 3, "until": 200})
    )
    own, plain = (jaxrel.fit(each(), data).b_life(10) for each in (kind, parent))
    assert_allclose(own, plain, rtol=1e-4)


FORKED = """
import multiprocessing, warnings, jaxrel
warnings.simplefilter("ignore")
def work(seed):
    try:
        return jaxrel.fit(jaxrel.LogNormal(), jaxrel.Lifetimes([1.0, 2, 4 + seed])).status
    except RuntimeError as error:
        return str(error)
jaxrel.fit
for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(work, [1]).get(120)[0])
    work(0)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="fork is not safe elsewhere")
def test_a_forked_worker_fits_or_says_what_to_do(shell):
    before, after = subprocess.check_output([sys.executable, "-c", FORKED], env=shell, text=True).splitlines()
    assert before == "converged" and "get_context('spawn')" in after


def test_frailty_says_that_it_ignores_an_overridden_likelihood():
    class Tempered(jaxrel.PowerLaw):
        def block_loglik(self, block):
            return super().block_loglik(block) / 2

    with pytest.warns(UserWarning, match="does not call Tempered's own block_loglik"):
        jaxrel.Frailty(Tempered())
