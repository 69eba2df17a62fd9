"""What the benchmarks share. Each is a script that prints its figures, and exits non-zero if a target was missed."""

import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")
MISSED: list[str] = []


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """The shortest time in seconds, and the result."""
    runs = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        runs.append(time.perf_counter() - began)
    return min(runs), result


def peak_gb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9


def in_own_process(function: Callable[..., dict], *arguments: Any) -> dict:
    """Run a function of the calling script in a new process, so that the peak memory ("gb") is its own."""
    script = sys.modules[function.__module__].__file__ or ""
    command = [sys.executable, script, "--call", function.__name__, json.dumps(arguments)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()[-1])


def figure(
    name: str, value: float, unit: str = "", at_least: float | None = None, at_most: float | None = None
) -> None:
    line = f"{name}: {value:,.0f}" if abs(value) >= 1000 else f"{name}: {value:.3g}"
    if at_least is not None or at_most is not None:
        met = (at_least is None or value >= at_least) and (at_most is None or value <= at_most)
        bounds = [
            f"at {word} {limit:g}" for word, limit in (("least", at_least), ("most", at_most)) if limit is not None
        ]
        MISSED.extend([name] * (not met))
        unit += f"  [target {' and '.join(bounds)}: {'met' if met else 'MISSED'}]"
    print(line, unit, flush=True)


def run(*parts: Callable[[], None]) -> None:
    """Run the parts named on the command line, or all of them."""
    if sys.argv[1:2] == ["--call"]:
        result = getattr(sys.modules["__main__"], sys.argv[2])(*json.loads(sys.argv[3]))
        print(json.dumps(result | {"gb": peak_gb()}))
        return
    from importlib.metadata import version

    print(f"# {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}, JAX {version('jax')}")
    for part in parts:
        if len(sys.argv) == 1 or part.__name__ in sys.argv[1:]:
            print(f"## {part.__name__}: {part.__doc__}", flush=True)
            part()
    if MISSED:
        sys.exit(f"Missed: {'; '.join(MISSED)}")
