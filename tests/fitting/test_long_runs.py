"""Work is neither lost nor mixed up: checkpoints, the cache, interrupts, and a process that lives long."""

import errno
import gc
import os
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from jax.extend.backend import get_backend
from numpy.testing import assert_allclose

import jaxrel
from jaxrel import InputError, Lifetimes, Weibull
from jaxrel.results.saving.identity import code_stamp
from jaxrel.runtime import cache_folder, compiling
from jaxrel.runtime.jobs import Job, Resources, run_jobs
from jaxrel.runtime.stopping import stop_if_abandoned

LIVES = Lifetimes(np.random.default_rng(0).weibull(2, (20, 16)))
STUDY = ("study", "weibull", "--fix", "shape=2", "--fix", "scale=1", "--parts", "20", "--replications", "300", "--json")
LAW = """
import equinox, functools, jax, jaxrel, numpy
POWER, TABLE = 2.0, {"a": numpy.ones(3), "b": {"x", "y"}}

@jax.jit
def helper(t, extra=0.0):
    return t ** (POWER + extra) * TABLE["a"][0]

class Mine(jaxrel.Law):
    scale: float | None = None
    link: object = equinox.field(static=True, default=functools.partial(lambda k, x: k * x, 1.0))
    factor = 1.0

    def cumulative_hazard(self, t):
        return self.link(helper(t / self.scale)) * self.factor
"""


def law_from(source):
    exec(source, space := {"__name__": "users_module"})
    return space["Mine"]()


@pytest.fixture
def cached(tmp_path, monkeypatch):
    """The command line with a cache folder, but without keeping compiled code for the rest of the tests."""
    monkeypatch.setenv("JAXREL_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr("jaxrel.cli.running.use_compilation_cache", lambda: None)
    return tmp_path / "cache"


@pytest.mark.parametrize(
    "change",
    [
        ("2.0,", "3.0,"),
        ("t / self", "t * self"),
        ("extra=0.0", "extra=1.0"),
        ("ones", "zeros"),
        ("k * x", "k + x"),
        ("x, 1.0", "x, 2.0"),
        ("factor = 1.0", "factor = 2.0"),
        ("t ** (", "t * ("),
    ],
)
def test_any_change_to_a_users_law_changes_its_stamp(change):
    assert (
        code_stamp(law_from(LAW))
        == code_stamp(law_from("# a comment\n" + LAW))
        != code_stamp(law_from(LAW.replace(*change)))
    )


def test_a_stamp_is_the_same_in_another_process():
    script = LAW + "from jaxrel.results.saving.identity import *; print(code_stamp(Mine()), fingerprint(Mine()))"
    runs = [
        subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, env=os.environ | {"PYTHONHASHSEED": n})
        for n in "12"
    ]
    first, second = (each.communicate()[0] for each in runs)
    assert first == second and len(first.split()) == 2


def test_a_checkpoint_is_not_resumed_by_other_code(tmp_path, monkeypatch):
    def fit(source):
        return jaxrel.fit(law_from(source), LIVES, by="group", checkpoint=tmp_path / "fit")

    def study(quantity):
        jaxrel.study(
            Weibull(2, 1), {"parts": 9}, replications=4, quantities={"q": quantity}, checkpoint=tmp_path / "study"
        )

    assert_allclose(fit(LAW).params["scale"], np.mean(LIVES.time.reshape(20, 16) ** 2, axis=1) ** 0.5, rtol=1e-6)
    study(lambda params: params["shape"])
    for other in (lambda: fit(LAW.replace("2.0,", "3.0,")), lambda: study(lambda params: params["scale"])):
        with pytest.raises(InputError, match="your own code"):
            other()
    monkeypatch.setattr("jaxrel.runtime.identity.package_stamp", lambda: "a later release")
    with pytest.raises(InputError, match="another version of jaxrel"):
        fit(LAW)


@pytest.mark.parametrize("room", [0, 2])
def test_a_full_disk_does_not_end_a_run(room, cli, cached, monkeypatch):
    expected, writes, flush = cli(*STUDY).out, iter(range(room)), os.fsync

    def filling(file):
        if next(writes, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        flush(file)

    monkeypatch.setattr(os, "fsync", filling)
    output = cli(*STUDY)
    assert output.out == expected and output.err.count("goes on without a checkpoint") == 1
    assert not list((cached / "checkpoints").iterdir())


def test_an_unusable_cache_folder_does_not_end_a_run(cli, cached):
    cached.write_text("a file in its place")
    assert "is not used" in cli(*STUDY).err
    assert "cannot make the checkpoint folder" in cli(*STUDY, "--checkpoint", cached / "asked", code=2).err


def test_old_checkpoints_and_programs_are_pruned(cli, cached, monkeypatch):
    folders = {days: cache_folder.cache_folder("checkpoints") / f"{days:032}" for days in (1, 40)}
    for days, folder in folders.items():
        folder.mkdir()
        (folder / "0-0.piece").write_bytes(b"")
        os.utime(folder, (time.time() - days * 86_400,) * 2)
    cli(*STUDY)
    assert folders[1].exists() and not folders[40].exists()
    for days in (1, 2, 3):
        (program := cache_folder.cache_folder("compiled") / (str(days) * 64)).write_bytes(bytes(100))
        os.utime(program, (time.time() - days * 86_400,) * 2)
    monkeypatch.setattr(cache_folder, "MOST_BYTES", 250)
    (theirs := cached / "compiled" / "notes.txt").write_bytes(bytes(300))
    os.utime(theirs, (0, 0))
    assert cache_folder.unused(cached / "compiled") == [cached / "compiled" / ("3" * 64)]


def test_an_interrupt_stops_the_threads():
    begun, ended = threading.Event(), threading.Event()

    def endless():
        begun.set()
        try:
            for _ in range(6000):
                stop_if_abandoned()
                time.sleep(0.01)
        except Exception:
            ended.set()
        return {}

    def interrupt(done, total):
        if done and begun.wait(30):
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        list(run_jobs([Job("a", 1, dict, tuple), Job("b", 1, endless, tuple)], Resources(2, progress=interrupt)))
    assert ended.wait(30)


@pytest.mark.slow
def test_ctrl_c_stops_a_study_which_then_resumes(shell, cli, tmp_path):
    study = [*STUDY[:-2], "400", "--interval", "calibrated", "--json"]
    command, pieces = [sys.executable, "-m", "jaxrel", *study], tmp_path / "cache" / "checkpoints"
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "env": shell, "text": True}
    with subprocess.Popen(command, **pipes, preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as process:
        while not list(pieces.glob("*/*.piece")) and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
        out, err = process.communicate()
    assert process.returncode == 130 and not out and "will go on" in err and len(list(pieces.glob("*/*.piece"))) < 12
    resumed = subprocess.run(command, **pipes, check=True)
    assert "finished pieces" in resumed.stderr and resumed.stdout == subprocess.run(command, **pipes).stdout


def test_compiled_programs_do_not_pile_up(monkeypatch):
    def alive_after(sizes):
        for size in sizes:
            Weibull(2, 1).cdf(np.ones(size))
            jaxrel.fit(jaxrel.Exponential(), Lifetimes(np.ones(size * 150)))
        gc.collect()
        return len(get_backend().live_executables())

    monkeypatch.setattr(compiling, "MOST_PROGRAMS", 6)
    assert alive_after([8, 12]) >= alive_after([16, 24, 32])
