import os
import subprocess
import sys
import threading
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import tqdm.auto
import tqdm.std
from jax import lax

import jaxmc as mc
from jaxmc.api.expectation import OneStep
from jaxmc.core import hardware
from jaxmc.core.count import Count
from jaxmc.core.functions import UserFunction
from jaxmc.core.integrand import ErrorHints
from jaxmc.engine import host, jobs
from jaxmc.engine.jobs import Summarise
from jaxmc.engine.random import Stream
from jaxmc.engine.sampler import Draws
from jaxmc.engine.summary import Summary
from jaxmc.engine.verdict import judgement
from jaxmc.engine.verdict.tail import tail_index
from tests.papers import DIGITAL, DIGITAL_PRICE, experiment
from tests.support import KEY, assert_agrees, assert_same_up_to_rounding, black_scholes, expectation, price

BARRIER = experiment("barrier L=90")[:2]
CALL = mc.BlackScholes(100.0, 0.2, 0.05), mc.European(100.0, 1.0)
CALL_PRICE = black_scholes(100, 100, 0.2, 0.05, 1)


@pytest.fixture
def peaks(monkeypatch):
    """The largest weighted payoffs of each eager call."""
    seen = []

    def spy(values):
        seen.append(values)
        return tail_index(values)

    monkeypatch.setattr(judgement, "tail_index", spy)
    return seen


@pytest.mark.parametrize("stop", [{"samples": 70_001}, {"rtol": 4e-3}], ids=["samples", "rtol"])
@pytest.mark.parametrize(
    "layout",
    [{"chunk_size": 256}, {"chunk_size": 1 << 15}, {"mesh": jax.make_mesh((2, 2), ("a", "b"))}],
    ids=["small chunks", "large chunks", "mesh"],
)
def test_layout_changes_a_result_only_by_rounding(peaks, stop, layout):
    assert_same_up_to_rounding(price(*BARRIER, key=KEY, **stop), price(*BARRIER, key=KEY, **stop, **layout))
    np.testing.assert_allclose(*peaks, rtol=2e-5)


@pytest.mark.parametrize("cores", [1, 3])
def test_an_eager_call_uses_a_thread_per_core_and_repeats_exactly(monkeypatch, peaks, cores):
    expected, threads, run = price(*BARRIER, key=KEY, samples=1 << 20), set(), jobs.Pipeline.__call__

    class Spy(jobs.Pipeline):
        def __call__(self, *arguments):
            threads.add(threading.current_thread().name)
            return run(self, *arguments)

    monkeypatch.setattr(hardware, "cpu_cores", lambda: cores)
    monkeypatch.setattr(jobs, "Pipeline", Spy)
    first, second = (price(*BARRIER, key=KEY, samples=1 << 20) for _ in range(2))
    assert len(threads) == cores
    assert (first.value, first.stderr) == (second.value, second.stderr)
    assert_same_up_to_rounding(first, expected)
    np.testing.assert_allclose(peaks[1], peaks[0], rtol=2e-5)


def test_results_stay_on_the_default_device():
    device = jax.devices()[2]
    with jax.default_device(device):
        assert price(*CALL, key=jax.random.key(0), samples=1 << 20).value.devices() == {device}


@pytest.mark.parametrize("samples", [300, 1000, 8193])
def test_the_estimate_is_the_mean_of_exactly_the_paths_asked_for(float64, samples):
    result = expectation(_cubic, 2, key=KEY, samples=samples, method=mc.Crude())
    stream = Stream.split(jax.random.key_data(KEY), 2)[0]
    values = _cubic(np.asarray(stream.normals(Count.of(0), 2, 8194), np.float64)[:, :samples])
    assert result.samples == result.evaluations == samples
    assert float(result.value) == pytest.approx(values.mean(), rel=1e-7)
    assert float(result.variance) == pytest.approx(values.var(ddof=1), rel=1e-6)
    assert float(result.diagnostics.effective_samples) == pytest.approx(abs(values).sum() ** 2 / (values @ values))


def _cubic(g):
    return g[0] * g[1] + g[0] + 1


@pytest.mark.long
def test_a_billion_float32_paths_stay_within_their_error_bar():
    assert_agrees(price(*CALL, key=KEY, samples=10**9, method=mc.Crude()), CALL_PRICE, error=5e-5)


def test_merging_counts_past_32_bits_and_keeps_small_contributions():
    """After 2³³ draws of 1, each chunk of 2s moves a float32 mean by a quarter of its last digit."""
    ones, twos = (Summary.of(Draws(jnp.full((1, 256), x)), Count.of(0), jnp.uint32(256)) for x in (1.0, 2.0))
    total = lax.fori_loop(0, 1 << 15, lambda _, total: total.merge(twos), ones._replace(draws=Count.of(2**33 - 256)))
    share = 2**23 / (2**33 + 2**23 - 256)
    assert total.draws.to_number() == 2**33 + 2**23 - 256
    assert float(total.moments.mean * total.scale) == pytest.approx(1 + share, abs=1e-7)
    assert float(total.moments.variance * total.scale**2) == pytest.approx(share * (1 - share), rel=1e-5)


def test_a_sweep_crosses_the_32_bit_boundary():
    stream = Stream(np.array([1, 2], np.uint32))
    job = Summarise(
        OneStep(UserFunction("f", jnp.sum).trace((1,)), 1, ErrorHints(may_jump=False)), mc.Crude(), stream, 256
    )
    first = 2**33 - 1024
    summary = host.sweep(job, Count.of(first), Count.of(first + 2000), None)
    assert summary.draws.to_number() == 2000
    expected = stream.normals(Count.of(first), 1, 2000).mean()
    assert float(summary.moments.mean * summary.scale) == pytest.approx(float(expected), abs=1e-6)


def test_a_small_variance_beside_a_large_mean_survives_float32():
    result = expectation(lambda g: 1000 + g[0], 1, key=KEY, samples=1 << 14, method=mc.Crude())
    assert float(result.variance) == pytest.approx(1, rel=0.06)


@pytest.mark.long
def test_compiled_memory_does_not_depend_on_the_number_of_paths():
    def temporary_bytes(samples):
        run = jax.jit(lambda key: price(*BARRIER, key=key, samples=samples).value)
        return run.lower(KEY).compile().memory_analysis().temp_size_in_bytes

    assert temporary_bytes(10**7) == temporary_bytes(10**11) < 2**24


@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
@pytest.mark.long
def test_peak_memory_of_an_eager_call_is_flat():
    script = """
import resource, jax, jaxmc as mc
for samples in 10**7, 10**8:
    mc.price(mc.BlackScholes(100.0, 0.2), mc.Asian(100.0, 1.0, 4), key=jax.random.key(0), samples=samples)
    print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    # Linux hands a child its parent's peak, so the measured process is a grandchild.
    launcher = "import subprocess, sys; sys.exit(subprocess.call([sys.executable, '-c', sys.argv[1]]))"
    output = subprocess.check_output([sys.executable, "-c", launcher, script], cwd=os.path.dirname(mc.__path__[0]))
    small, large = map(int, output.split())
    assert large <= 1.1 * small


@pytest.mark.parametrize(("rtol", "atol"), [(1e-3, None), (None, 6e-5), (1e-9, 6e-5), (1e-3, 0.0)])
def test_a_tolerance_is_met_without_much_to_spare(rtol, atol):
    result = price(*DIGITAL, key=KEY, rtol=rtol, atol=atol)
    wanted = max((rtol or 0) * float(result.value), atol or 0)
    assert 0.9 * wanted < float(result.interval()[1] - result.value) <= wanted * 1.0001
    assert_agrees(result, DIGITAL_PRICE, error=6e-4)


@pytest.mark.long
def test_intervals_of_runs_stopped_by_a_tolerance_cover():
    def interval(key):
        return price(*DIGITAL, key=key, rtol=0.03, method=mc.Crude()).interval()

    low, high = jax.jit(lambda keys: lax.map(interval, keys))(jax.random.split(KEY, 2000))
    assert 0.93 <= np.mean((low <= DIGITAL_PRICE) & (high >= DIGITAL_PRICE)) <= 0.97


def test_a_progress_bar_counts_the_paths_only_if_asked(capsys):
    price(*CALL, key=KEY, samples=3_000_000)
    assert capsys.readouterr() == ("", "")
    price(*CALL, key=KEY, samples=3_000_000, progress=True)
    assert "3.00M/3.00M" in capsys.readouterr().err


def test_a_notebooks_progress_bar_has_its_total_from_the_start(monkeypatch):
    """The widget copies the total when it is made, and not afterwards."""
    fills = []

    class Widget(tqdm.std.tqdm):
        def __init__(self, total=None, **options):
            self.container = SimpleNamespace(children=[None, SimpleNamespace(max=total or 1)])
            super().__init__(total=total, **options)

        def update(self, count):
            super().update(count)
            fills.append((self.n, self.container.children[1].max))

    monkeypatch.setattr(tqdm.auto, "tqdm", Widget)
    result = price(*DIGITAL, key=KEY, rtol=3e-3, progress=True)
    assert len({total for _, total in fills}) > 1
    assert all(done <= total for done, total in fills)
    assert fills[-1] == (result.samples, result.samples)
