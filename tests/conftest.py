import os
from importlib.metadata import version
from pathlib import Path

# The suite's time goes on compiling small problems, so it compiles without optimisation. Commands that tests run
# through `shell` get the flags that users have.
USERS_FLAGS = os.environ.setdefault("JAXREL_TEST_USERS_FLAGS", os.environ.get("XLA_FLAGS", ""))
OLD_EMITTERS = " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
os.environ |= {"XLA_FLAGS": f"{USERS_FLAGS} --xla_backend_optimization_level=0{OLD_EMITTERS}", "MPLBACKEND": "Agg"}
os.environ["JAXREL_CACHE_DIR"] = ""

import jax  # noqa: E402
import pytest  # noqa: E402

from jaxrel.cli import main  # noqa: E402
from jaxrel.runtime import tuning  # noqa: E402

ROOT = Path(__file__).parents[1]
jax.config.update("jax_compilation_cache_dir", str(ROOT / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture
def optimised(monkeypatch):
    """For tests that run thousands of fits, whose time goes on running and not on compiling."""
    options = tuning.compiler_options()
    monkeypatch.setattr(tuning, "_accepted", lambda: options | {"xla_backend_optimization_level": 1})


@pytest.fixture(scope="session")
def reference():
    """Other people's data sets, which the project does not ship."""

    def path(name):
        found = Path(os.environ.get("JAXREL_REFERENCE_DATA", ROOT.parent / "shared/data/public")) / f"{name}.csv"
        if not found.exists():
            pytest.skip(f"the reference data set {name}.csv is absent; set JAXREL_REFERENCE_DATA")
        return found

    return path


@pytest.fixture
def cli(capsys):
    def run(*arguments, code=0):
        with pytest.raises(SystemExit) as ended:
            main([str(each) for each in arguments])
        output = capsys.readouterr()
        assert ended.value.code == code, output.err
        return output

    return run


@pytest.fixture
def shell(tmp_path):
    """The environment of a user's own process."""
    return os.environ | {"XLA_FLAGS": USERS_FLAGS, "JAXREL_CACHE_DIR": str(tmp_path / "cache")}


@pytest.fixture(autouse=True, scope="module")
def release_compiled_code():
    """Thousands of executables in one process would exhaust its memory maps."""
    yield
    jax.clear_caches()
