"""Ctrl-C, paths that cannot be written, a full disk and absurd sizes."""

import os
import signal
import subprocess
import sys
import time

import pytest

import jaxrel

LIVES = jaxrel.datasets.path("calvin")
WEIBULL = ["simulate", "weibull", "--fix", "shape=2", "--fix", "scale=1"]
only_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and /dev/full")


@only_linux
@pytest.mark.parametrize("path", ["/proc/page.html", "a" * 300 + ".html"], ids=["read-only", "too long"])
def test_a_path_that_cannot_be_written_is_refused_before_the_file_is_read(cli, path):
    assert cli("analyze", LIVES, "--report", path, code=2).err.startswith("jaxrel: cannot write")


@only_linux
def test_a_full_disk_costs_no_result_and_brings_no_traceback(cli, shell, tmp_path):
    (full := tmp_path / "fit.csv").symlink_to("/dev/full")
    output = cli("fit", "weibull", LIVES, "--out", full, code=2)
    assert "No space left" in output.err and "shape" in output.out
    with open("/dev/full", "w") as disk:
        command = [sys.executable, "-m", "jaxrel", "inspect", LIVES]
        done = subprocess.run(command, stdout=disk, stderr=subprocess.PIPE, text=True, env=shell)
    assert done.returncode == 3 and done.stderr.endswith("cannot write the output: No space left on device\n")
    assert "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "arguments",
    [
        [*WEIBULL, "--parts", "1e13"],
        ["simulate", "power-law", *WEIBULL[2:], "--units", "5e7", "--until", 3],
        ["simulate", "power-law", *WEIBULL[2:], "--failures", "1e11"],
        ["simulate", "brown-proschan", *WEIBULL[2:], "--fix", "perfect_pm=1", "--pms", "1e10", "--failures-per-pm", 3],
    ],
)
def test_a_simulation_of_absurd_size_is_refused(cli, arguments):
    assert "simulated rows is past the limit" in cli(*arguments, code=2).err


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_ctrl_c_ends_a_command_whose_main_thread_cannot_answer(shell, tmp_path):
    """The plugin stands for a call of compiled code that would last ten minutes."""
    (plugin := tmp_path / "busy.py").write_text(
        "import hashlib\nprint('busy', flush=True)\nhashlib.pbkdf2_hmac('sha512', b'', b'', 2_000_000_000)\n"
    )
    command = [sys.executable, "-m", "jaxrel", "--plugin", plugin, "analyze", LIVES]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=shell) as process:
        try:
            assert process.stdout.readline() == "busy\n"
            time.sleep(0.3)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130 and process.stderr.read().strip() == "Stopped."
        finally:
            process.kill()
