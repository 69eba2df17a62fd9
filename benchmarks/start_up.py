"""The time to a first answer, over that of a process that imports JAX and jits one addition."""

import compileall
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from harness import figure, run, timed

REFERENCE = Path(os.environ.get("JAXREL_REFERENCE_DATA", Path(__file__).parents[2] / "shared/data/public"))
PROSCHAN = f"{REFERENCE / 'proschan.csv'} --unit aircraft --gap hours --by unit"


def with_a_new_cache(work: Callable[[Callable[..., float], str], None]) -> None:
    if not (REFERENCE / "offroad_engines.csv").exists():
        return print("skipped: the reference data are absent; set JAXREL_REFERENCE_DATA")
    compileall.compile_dir(Path(__file__).parents[1] / "jaxrel", quiet=1)  # as installing does
    with tempfile.TemporaryDirectory() as folder:

        def seconds(*arguments: str, repeats: int = 1) -> float:
            options = {"env": os.environ | {"JAXREL_CACHE_DIR": folder}, "check": True, "capture_output": True}
            return timed(lambda: subprocess.run([sys.executable, *arguments], **options), repeats)[0]

        baseline = seconds("-c", "import jax; jax.jit(lambda x: x + 1)(1.0)", repeats=3)
        figure("the bare process", baseline, "s")
        return work(lambda command: seconds("-m", "jaxrel", *command.split()) / baseline, folder)


def fit() -> None:
    """`jaxrel fit` with the default bounds; each file after the first of a model is of another size"""

    def work(ratio: Callable[..., float], folder: str) -> None:
        def on(model: str, name: str, flags: str = "") -> float:
            return ratio(f"fit {model} {REFERENCE / name}.csv {flags}")

        report = f"--report {folder}/page.html"
        figure("brown-proschan on the engines, first run ever", on("brown-proschan", "offroad_engines"), at_most=5)
        figure("the same again", on("brown-proschan", "offroad_engines"), at_most=2)
        figure("then on the valve seats", on("brown-proschan", "valve_seats"), at_most=2)
        figure("the valve seats with the first report", on("brown-proschan", "valve_seats", report))
        figure("then the engines with a report", on("brown-proschan", "offroad_engines", report), at_most=4)
        figure("weibull on the alloy, first run", on("weibull", "alloy"))
        figure("then on the armature bars", on("weibull", "armature_bars"), at_most=2)
        figure("the bearing cages: the first calibrated bounds", on("weibull", "bearing_cage"))
        figure("then the shock absorbers, calibrated too", on("weibull", "shock_absorbers"), at_most=2)

    with_a_new_cache(work)


def select() -> None:
    """`jaxrel select` on the Proschan file by unit"""

    def work(ratio: Callable[..., float], _: str) -> None:
        figure("first run", ratio(f"select {PROSCHAN}"), at_most=15)
        figure("later runs", ratio(f"select {PROSCHAN}"), at_most=5)

    with_a_new_cache(work)


if __name__ == "__main__":
    run(fit, select)
