"""Results do not depend on how, or where, the work is cut."""

import json
import os
import pickle
import signal
import subprocess
import sys
import time
from pathlib import Path

import equinox as eqx
import numpy as np
import polars as pl
import pytest
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import Events, Exponential, InputError, Lifetimes, MarkovSwitching, Weibull
from jaxrel.fitting import waves
from jaxrel.fitting.pooled import PooledBatch

LIVES = Lifetimes(np.random.default_rng(0).weibull(2, (200, 16)))
CHAIN = MarkovSwitching(2, Exponential([0.1, 0.01]), [[0.1, 0.9], [0.9, 0.1]], [0.5, 0.5])


@pytest.fixture(scope="module")
def undisturbed():
    return jaxrel.fit(Weibull(), LIVES, by="group")


@pytest.mark.slow
def test_chunks_workers_order_and_precision():
    lengths = np.random.default_rng(0).integers(20, 33, 300)
    data = Events.from_gaps(CHAIN.simulate(0, units=300, failures=32).gap.reshape(300, 32), lengths)

    def loglik(data, **options):
        return jaxrel.fit(MarkovSwitching(), data, by="unit", starts=2, **options).loglik

    whole, order = loglik(data), np.random.default_rng(1).permutation(300)
    assert_allclose(loglik(data, chunk=37, workers=1), whole, atol=1e-9)
    assert_allclose(loglik(data.take(order), workers=3), whole[order], atol=1e-9)
    assert np.quantile(np.abs(loglik(data, dtype="float32") - whole), 0.95) < 0.01


def test_a_pool_cut_into_blocks_gives_the_closed_form():
    times = np.random.default_rng(0).exponential(size=70_001)
    fit = jaxrel.fit(Exponential(), Lifetimes(times))
    assert_allclose([fit.params["rate"], fit.stderr["rate"]], 1 / times.mean() / np.array([1, len(times) ** 0.5]))
    units = np.split(times, [*range(7, 60_000, 7), 65_000])
    assert_allclose(jaxrel.fit(MarkovSwitching(1), Events.from_gaps(units)).loglik, fit.loglik)


def pooled_cases():
    parts = Weibull(2, 3).simulate(0, parts=40_000, until=3.0)
    return (Weibull(), parts, {}), (MarkovSwitching(), CHAIN.simulate(0, units=700, failures=50), {"starts": 2})


def answers(model, data, options, **more):
    fit = jaxrel.fit(model, data, **options, **more)
    return np.hstack([*(np.ravel(each) for each in (*fit.params.values(), *fit.stderr.values())), fit.loglik]).tolist()


ON_FOUR_DEVICES = """
import json, jax, jaxrel, numpy as np
from jaxrel.runtime.program import Program, Resident
from jaxrel.runtime.devices import target, targeting
from test_scale import CHAIN, LIVES, answers, pooled_cases

found, run = {}, Program.__call__

def watched(self, shared, data, lane):
    if isinstance(data, Resident):
        found.setdefault("groups", []).append([len(set(each) - {199}) for each in data.groups.reshape(4, -1).tolist()])
    elif data is not None and hasattr(block := data.stacks[0], "flags"):
        found["gaps"] = {str(each.device): int(np.count_nonzero(each.data)) for each in block.t.addressable_shards}
    return run(self, shared, data, lane)

Program.__call__ = watched
found["by group"] = answers(jaxrel.Weibull(), LIVES, {"by": "group", "method": "newton", "workers": 1})
found["pooled"] = [answers(*case) for case in pooled_cases()]
with targeting(target()._replace(accelerator=True)):
    log = CHAIN.simulate(0, units=9, failures=30)
    found["gpu path"] = jaxrel.fit(jaxrel.MarkovSwitching(), log, by="unit", starts=1).loglik.tolist()
print(json.dumps(found))
"""


@pytest.mark.slow
def test_four_devices_get_even_shares_and_the_same_answers():
    flags = {"XLA_FLAGS": os.environ["XLA_FLAGS"] + " --xla_force_host_platform_device_count=4", "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, "-c", ON_FOUR_DEVICES]
    found = json.loads(subprocess.check_output(command, env=os.environ | flags, cwd=Path(__file__).parent))
    # Three full calls, and then two groups each; the last group is not counted, because it also serves as padding.
    assert sorted(found["groups"][:4]) == [[2, 2, 2, 1], *[[16] * 4] * 3]
    assert len(shares := list(found["gaps"].values())) == 4 and sum(shares) == 35_000 and np.ptp(shares) <= 512
    assert_allclose(found["by group"], answers(Weibull(), LIVES, {"by": "group"}), rtol=1e-6)
    for theirs, case in zip(found["pooled"], pooled_cases(), strict=True):
        assert_allclose(theirs, answers(*case), rtol=1e-5)
    alone = jaxrel.fit(MarkovSwitching(), CHAIN.simulate(0, units=9, failures=30), by="unit", starts=1)
    assert_allclose(found["gpu path"], alone.loglik, atol=1e-6)


@pytest.mark.slow
def test_threads_share_a_pooled_fit(monkeypatch):
    data, made = jaxrel.UnderReporting(Weibull(2, 1), 0.6).simulate(0, parts=40_000, until=2.0), []
    whole = jaxrel.fit(jaxrel.UnderReporting(), data, workers=1)
    monkeypatch.setattr(waves, "THREAD_ROWS", 10_000)
    monkeypatch.setattr(waves, "PooledBatch", lambda *args: made.append(PooledBatch(*args)) or made[-1])
    shared = jaxrel.fit(jaxrel.UnderReporting(), data, workers=3)
    assert_allclose(shared.confint(method="profile")["shape"], whole.confint(method="profile")["shape"], rtol=1e-6)
    assert_allclose([shared.loglik, shared.stderr["scale"]], [whole.loglik, whole.stderr["scale"]], rtol=1e-6)
    assert len(made) == 3 and all(len(each.sample) == 3 for each in made)


@pytest.fixture
def client(tmp_path):
    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with (
        LocalCluster(2, threads_per_worker=1, local_directory=tmp_path, **loopback) as cluster,
        Client(cluster) as made,
    ):
        yield made


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:In the piece")
def test_dask_workers_read_their_own_pieces_of_a_file(client, tmp_path):
    log = jaxrel.PowerLaw(2.0, 1.0).simulate(0, units=300, failures=8)
    log.to_frame().write_parquet(file := tmp_path / "log.parquet")
    fits = jaxrel.fit_file(jaxrel.PowerLaw(), file, tmp_path / "fits", rows=500, executor=client).collect()
    assert_allclose(fits["shape"], jaxrel.fit(jaxrel.PowerLaw(), log, by="unit").params["shape"])


@pytest.mark.slow
def test_a_pooled_fit_on_dask_survives_a_killed_worker(client, monkeypatch):
    gather, holders = client.gather, []

    def kill_on_the_third_pass(futures):
        found = gather(futures)
        holders.append({worker for each in client.who_has(futures).values() for worker in each})
        if len(holders) == 3:
            os.kill(client.run(os.getpid)[min(holders[-1])], signal.SIGKILL)
        return found

    monkeypatch.setattr(client, "gather", kill_on_the_third_pass)
    for case in pooled_cases():
        assert_allclose(answers(*case, executor=client), answers(*case), rtol=1e-5)
    assert len(holders[0]) == 2 and len(set.union(*holders)) > 1 and len(holders) > 10


def users_law():
    """As a script or a notebook defines it, so that it travels by value."""

    class Powered(jaxrel.Law):
        scale: float | None = None
        power: float = eqx.field(static=True, default=1.0)

        def cumulative_hazard(self, t):
            return (t / self.scale) ** self.power

    return Powered


@pytest.mark.slow
def test_a_users_law_keeps_its_static_fields_on_dask(client):
    fits = jaxrel.fit(users_law()(power=3.0), LIVES, by="group", executor=client, chunk=100)
    assert_allclose(fits.params["scale"], np.mean(LIVES.time.reshape(200, 16) ** 3, axis=1) ** (1 / 3), rtol=1e-6)


@pytest.mark.slow
def test_dask_survives_a_killed_worker(undisturbed, cli, client):
    victims = [next(iter(client.run(os.getpid).values()))]

    def kill_one(done, total):
        if 0 < done < total and victims:
            os.kill(victims.pop(), signal.SIGKILL)

    fits = jaxrel.fit(Weibull(), LIVES, by="group", executor=client, chunk=10, progress=kill_one)
    assert not victims
    assert_allclose(fits.params["shape"], undisturbed.params["shape"], rtol=1e-10)
    study = (
        "study",
        "weibull",
        "--fix",
        "shape=2",
        "--fix",
        "scale=1",
        "--parts",
        16,
        "--replications",
        80,
        "--chunk",
        20,
    )
    study += ("--interval", "none", "--json")
    assert json.loads(cli(*study, "--scheduler", client.scheduler.address).out) == json.loads(cli(*study).out)


@pytest.mark.slow
def test_a_killed_command_resumes_and_other_checkpoints_are_refused(cli, tmp_path):
    table, folder, out = tmp_path / "lives.csv", tmp_path / "kept", tmp_path / "fits.csv"
    pl.DataFrame(
        {"lot": np.repeat(np.arange(3000), 16), "time": np.random.default_rng(0).weibull(2, 48_000)}
    ).write_csv(table)
    command = ["fit", "weibull", table, "--by", "lot", "--chunk", "10", "--out", out]
    with subprocess.Popen(
        [sys.executable, "-m", "jaxrel", *command, "--checkpoint", folder], stdout=subprocess.DEVNULL
    ) as process:
        while len(list(folder.glob("*.piece"))) < 3 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not out.exists()
    assert "other data or settings" in cli(*command, "--checkpoint", folder, "--tol", "1e-4", code=2).err
    assert "finished pieces" in cli(*command, "--checkpoint", folder).err and not folder.exists()
    resumed = out.read_text()
    cli(*command)
    assert resumed == out.read_text()


def test_finished_pieces_are_not_computed_again(undisturbed, tmp_path, monkeypatch):
    jaxrel.fit(Weibull(), LIVES, by="group", chunk=50, checkpoint=tmp_path)
    monkeypatch.setattr("jaxrel.fitting.waves._run_wave", None)
    written = {piece: piece.stat().st_mtime_ns for piece in tmp_path.glob("*.piece")}
    assert_allclose(jaxrel.fit(Weibull(), LIVES, by="group", chunk=50, checkpoint=tmp_path).loglik, undisturbed.loglik)
    assert len(written) == 4 and written == {piece: piece.stat().st_mtime_ns for piece in tmp_path.glob("*.piece")}
    with pytest.raises(InputError, match="other data"):
        jaxrel.fit(Weibull(), Lifetimes(2 * LIVES.time.reshape(200, 16)), by="group", chunk=50, checkpoint=tmp_path)


def test_limits_are_refused_before_any_work():
    with pytest.raises(InputError, match="replications is past the limit"):
        jaxrel.study(Weibull(1, 1), {"parts": 5}, replications=10**10)
    with pytest.raises(InputError, match="hidden ages .* past the limit"):
        jaxrel.fit(jaxrel.BrownProschan(perfect_repair=None), Events.from_gaps(np.ones(50_000)))


@pytest.mark.slow
def test_dask_gets_its_data_outside_the_graph_and_only_with_this_version(client, monkeypatch):
    parts, sizes, submit = Lifetimes(np.random.default_rng(0).weibull(2, (4, 30_000))), [], client.submit
    monkeypatch.setattr(client, "submit", lambda *a, **k: sizes.append(len(pickle.dumps(a))) or submit(*a, **k))
    for by in ("group", None):
        assert np.all(jaxrel.fit(Weibull(), parts, by=by, executor=client).status == "converged")
    assert 0 < max(sizes) < 20_000
    client.run(exec, "import jaxrel.runtime.cluster as own; own.source_stamp = lambda: 'joined later'", {})
    with pytest.raises(jaxrel.InputError, match="another version of jaxrel"):
        jaxrel.fit(Weibull(), parts, by="group", executor=client)
    client.run(exec, "import jaxrel.runtime.identity as own; del own.source_stamp", {})  # as in an earlier release
    with pytest.raises(jaxrel.InputError, match="another version of jaxrel"):
        jaxrel.fit(Weibull(), parts, executor=client)
