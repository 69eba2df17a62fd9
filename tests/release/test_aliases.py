"""The hooks and import paths that a release documented still work, under the names that it gave them."""

import pkgutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import BrownProschan, Exponential, MarkovSwitching, Weibull, aliases

REFERENCE = [line.split() for line in Path(__file__).with_name("59faedc.hooks.txt").read_text().splitlines()[1:]]


@pytest.mark.parametrize("line", REFERENCE, ids=lambda line: line[0])
def test_each_documented_path_has_its_members(line):
    found = pkgutil.resolve_name(":".join(line[0].rsplit(".", 1)))
    assert not [member for member in line[1:] if not hasattr(found, member)]


def test_every_released_module_imports_and_no_other():
    for name in aliases.ReleasedModules().homes:
        __import__(name)
    with pytest.raises(ModuleNotFoundError):
        __import__("jaxrel.core.nothing")


def test_released_members_can_be_called():
    from jaxrel.core.sample import Age

    law, modes = Weibull(2.0, 10.0), jaxrel.CompetingModes({"a": Exponential(1.0), "b": Exponential(3.0)})
    assert_allclose([law.spent(Age.of(20.0)), law.age_at(4.0), law.longer(2.0).spent_by(40.0)], [4, 20, 4], rtol=1e-6)
    assert_allclose([law.hastened(np.log(4.0)).scale, law.risk(0.0, 10.0, 0.0)], [5, 1 - np.exp(-1)], rtol=1e-6)
    assert modes.mode_names() == ("a", "b") and modes.leaves_out and law.drift_fails and not law.leaves_out
    assert MarkovSwitching().default_starts() == 24 and jaxrel.Frailty(jaxrel.PowerLaw()).minimal


class Words:
    """A mixin, and no model by itself."""

    def sentences(self, findings):
        yield from super().sentences(findings)
        yield "And mine."


def test_overrides_are_heeded_and_can_call_the_parents():
    class Doubled(Words, Weibull):
        purpose = "My own report"

        def spent(self, age):
            return 2 * super().spent(age)

        def log_rate(self, age):
            return super().log_rate(age) + np.log(2)

        def trend(self, findings, subject="hazard"):
            return (f"Mine: {each}" for each in super().trend(findings, subject))

        def default_starts(self):
            return 2 + super().default_starts()

    class Newer(Doubled):
        def cumulative_hazard_at(self, age):
            return super().cumulative_hazard_at(age)

    parts = Weibull(2.0, 1.0).simulate(0, parts=200)
    plain = jaxrel.fit(Weibull(), parts).params
    for fit in (jaxrel.fit(kind(), parts) for kind in (Doubled, Newer)):
        assert_allclose(fit.params["scale"], plain["scale"] * 2 ** (1 / plain["shape"]), rtol=1e-6)
        assert fit._fitted.settings.starts == 3 and fit.model.narrator().purpose == "My own report"
    text = jaxrel.fit(Doubled(), parts).summary()
    assert "Mine: The hazard rises" in text and "A tenth of parts fail" in text and "And mine." in text


def test_a_released_em_step_stays_with_the_likelihood_written_beside_it():
    steps = []

    class Counted(MarkovSwitching):
        def block_loglik(self, block):
            return super().block_loglik(block)

        def statistics(self, block, space):
            steps.append(1)
            return super().statistics(block, space)

    log = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.8, 0.2], [0.2, 0.8]], [0.5, 0.5]).simulate(0, failures=100)
    own, plain = (jaxrel.fit(kind(), log, starts=2, method="em") for kind in (Counted, MarkovSwitching))
    assert steps and own.loglik == pytest.approx(plain.loglik, abs=1e-6)


def test_a_hidden_state_written_with_the_released_hooks():
    from jaxrel.core.behaviour import Spending
    from jaxrel.models.paths import Standing

    class Idle(BrownProschan):
        def spending(self, block):
            found = super().spending(block)
            return Spending(spent=0 * found.spent, **dict(zip(found._fields[1:], found[1:], strict=True)))

        def standing(self, rows, layout):
            return Standing(None, jnp.full(1, 7.0), jnp.ones(1))

    model = Idle(Weibull(2.0, 10.0), 0.5)
    log = model.simulate(0, units=2, pm_times=[5], until=20)
    assert_allclose(model.forecasting().predict(log, 3.0, ())["expected_failures"], 1 - 0.49, rtol=1e-5)
    assert Idle.compensator is Idle.spending and Spending(1, 2, 3, 4, 5)._replace(spent=9).cum_hazard == 9


def test_a_parameter_may_have_a_name_that_only_laws_had_taken():
    class Drifting(jaxrel.Process):
        scale: float = None
        trend: float = None

        def cumulative_hazard(self, age, memory):
            return (age / self.scale) ** self.trend

    assert Drifting(1.0, 2.0).trend == 2 and "trend" not in vars(type(Drifting().narrator()))
