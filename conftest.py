"""Settings for the tests and the docstring examples."""

import gc
import os
from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.experimental
import jax.export
import pytest

from jaxmc.core.programs import store

# The suite's time is mostly XLA's compiling. JAX 0.10 still has its earlier code generator, which takes half as long,
# and less still if it optimises lightly.
# `make studies`, and every later JAX, use the generator that users get.
if jax.__version_info__[:2] == (0, 10):
    _FLAGS = "cpu_use_fusion_emitters=false", "cpu_parallel_codegen_split_count=1", "backend_optimization_level=1"
    os.environ.setdefault("XLA_FLAGS", " ".join(f"--xla_{flag}" for flag in _FLAGS))
if not hasattr(jax, "enable_x64"):  # As in Colab.
    jax.enable_x64 = jax.experimental.enable_x64
jax.config.update("jax_compilation_cache_dir", str(Path(__file__).parent / ".jax_cache"))
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_addoption(parser):
    parser.addoption("--full-studies", action="store_true", help="run each study on all its keys")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    for item in items:
        if isinstance(item, pytest.DoctestItem):  # Nearly every example compiles a program of its own.
            item.add_marker("long")
        if item.get_closest_marker("cpu") and jax.default_backend() != "cpu":
            item.add_marker(pytest.mark.skip("It needs a CPU's several devices, its chunks or its error messages"))
        if "study" in getattr(item, "fixturenames", ()):
            item.add_marker("study")


class Study(NamedTuple):
    """A study of coverage, on all its keys or on the first eighth of them."""

    is_full: bool

    def keys(self, count):
        return count if self.is_full else count // 8

    def assert_covers(self, share, least, most=1.0):
        """The bounds are for all the keys. On fewer they lie as many standard errors from 95%."""
        widening = 1 if self.is_full else 8**0.5
        assert 0.95 - (0.95 - least) * widening - 1e-9 <= share <= 0.95 + (most - 0.95) * widening + 1e-9


@pytest.fixture
def study(request):
    return Study(request.config.getoption("--full-studies"))


def pytest_collection_finish():
    """Tracing makes millions of objects, and at each collection Python would visit every imported one again."""
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **details: event.endswith("backend_compile_duration") and _compilations.append(details)
)


@pytest.fixture
def compilations():
    _compilations.clear()
    return _compilations


@pytest.fixture(autouse=True)
def _room_to_compile():
    """JAX keeps every program that a process compiles, and the whole suite's would exhaust its mappings."""
    yield
    if store.has_used_mappings(0.6):
        store.clear()
        eqx.clear_caches()
        jax.clear_caches()
        gc.collect()
