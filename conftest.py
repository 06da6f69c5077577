"""Settings shared by the tests and the docstring examples."""

import gc
import importlib.metadata
import os
import sys
import tempfile

import hypothesis
import pytest

# Programs, which must not run when their docstrings are searched for examples.
collect_ignore = ["tests/release1/freeze.py", "tests/release1/program.py"]
os.environ["MPLBACKEND"] = "Agg"
os.environ["COLUMNS"] = ""  # Or tables would be cut to the terminal in which the tests run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    # Workers and subprocesses share compiled programs within one run, and leave the user's cache alone.
    _cache = tempfile.TemporaryDirectory(prefix="jaxmc-tests-")
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
# Tracing makes millions of long-lived objects, which the default thresholds would scan again and again.
gc.set_threshold(200_000, 50, 100)
hypothesis.settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
hypothesis.settings.load_profile("seeded")


def _compiles_cheaply(config):
    """Tests run small jobs, which XLA need not polish. With `-m ""` they compile as a user's programs do."""
    # XLA aborts on a flag that it does not know, and later versions gain little.
    is_one_suite = config.option.markexpr in ("release", "not release")
    return is_one_suite and importlib.metadata.version("jaxlib").startswith("0.10.")


def pytest_configure(config):
    if not _compiles_cheaply(config):
        return
    flags = [
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_cpu_use_fusion_emitters=false",
    ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))

    from jaxmc.engine.runtime import programs

    # The drivers' loops keep that level when all else is unoptimised.
    own_options = programs.compiler_options
    programs.compiler_options = lambda *a, **k: {"xla_backend_optimization_level": 1} | own_options(*a, **k)


def pytest_sessionfinish():
    gc.freeze()  # Or pytest would scan them all several times as it ends.


@pytest.fixture(autouse=True)
def _optimise_only_what_runs_long(request):
    if _compiles_cheaply(request.config):
        import jax

        runs_long = any(map(request.node.get_closest_marker, ("runs_long", "release")))
        jax.config.update("jax_disable_most_optimizations", not runs_long)


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    import jax
    import jax.numpy as jnp

    import jaxmc as mc

    doctest_namespace.update(jax=jax, jnp=jnp, mc=mc)
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


@pytest.fixture
def accelerator_layout(monkeypatch):
    """A function that makes all later jobs take the form that they have on a GPU or a TPU."""
    return lambda: monkeypatch.setattr("jaxmc.engine.runtime.workers.Workers.on_cpu", False)
