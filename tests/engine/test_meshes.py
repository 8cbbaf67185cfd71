"""A mesh changes where paths run, and a result only by rounding."""

import collections
import contextlib
import functools
import json
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh

import jaxmc as mc
from jaxmc.core.count import Count
from jaxmc.engine.sampler import Draws
from jaxmc.engine.summary import Summary
from jaxmc.engine.sweep import merged_in_pairs
from tests.meshes import CASES, adapting, asian, cluster_figures, figures, population, walking
from tests.support import KEY, ROOT, free_port

pytestmark = pytest.mark.usefixtures("float64")
long = functools.partial(pytest.param, marks=pytest.mark.long)


def mesh_of(devices):
    return jax.make_mesh((2, 2), ("host", "chip")) if devices == 4 else Mesh(jax.devices()[:devices], ("paths",))


@functools.cache
def without_a_mesh(name):
    result = CASES[name]()
    assert result.ok
    return figures(result)


def assert_same(found, expected):
    """Normals are float32 in either precision, and two programs may round them differently."""
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("devices", [1, 2, 4])
def test_the_number_of_devices_changes_only_rounding(devices):
    assert_same(figures(CASES["RIS"](mesh=mesh_of(devices))), without_a_mesh("RIS"))


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_every_method_learns_the_same_on_a_mesh_that_divides_nothing_evenly(name):
    assert_same(figures(CASES[name](mesh=mesh_of(3))), without_a_mesh(name))


@pytest.mark.long
@pytest.mark.parametrize(("name", "devices"), [("Auto", 2), ("ADIS", 4)])
def test_a_mesh_works_under_jit(name, devices):
    assert_same(figures(jax.jit(lambda: CASES[name](mesh=mesh_of(devices)))()), without_a_mesh(name))


@pytest.mark.long
def test_vmap_and_grad_pass_through_a_sharded_pilot():
    def value_and_slope(mesh):
        return jax.value_and_grad(lambda strike: asian(mc.RIS("full"), strike, mesh=mesh).value)

    strikes = jnp.array([95.0, 105.0])
    found = jax.vmap(value_and_slope(mesh_of(2)))(strikes)
    assert_same(np.transpose(found), [value_and_slope(None)(strike) for strike in strikes])


@pytest.mark.long
def test_vmap_passes_through_sharded_particles():
    def run(floor):
        return population(walking()[:1], resampling="systematic", floor=floor, mesh=mesh_of(2))

    batch = jax.vmap(run)(jnp.zeros(2))
    assert_same(figures(jax.tree.map(lambda rows: rows[1], batch)), without_a_mesh("pmc systematic"))


@pytest.mark.long
def test_learning_works_on_the_ambient_mesh():
    names, mesh = ("ADIS", "RIS", "pmc systematic"), mesh_of(4)
    expected = [without_a_mesh(name) for name in names]
    with jax.set_mesh(mesh):
        found = [figures(CASES[name](mesh=mesh)) for name in names]
    assert_same(np.concatenate(found), np.concatenate(expected))


@pytest.mark.parametrize(
    "run",
    [
        lambda f, mesh: mc.expectation(f, 1, key=KEY, samples=1024, method=mc.RIS(pilot=768), mesh=mesh),
        long(lambda f, mesh: mc.expectation(f, 1, key=KEY, samples=1024, method=mc.ADIS(), mesh=mesh)),
        long(
            lambda f, mesh: mc.pmc(
                f, [mc.Independent(mc.Normal([0.0], 1.0))], key=KEY, particles=1024, iterations=1, mesh=mesh
            )
        ),
    ],
    ids=["pilot", "updates", "particles"],
)
def test_no_path_is_evaluated_on_two_devices(run):
    seen, sizes = collections.Counter(), []

    def record(points):
        seen.update(np.ravel(points[..., 0]).tolist())
        sizes.append(points[..., 0].size)
        return -np.sum(np.square(points), axis=-1)

    def f(point):
        return jax.pure_callback(record, jax.ShapeDtypeStruct((), point.dtype), point, vmap_method="expand_dims")

    with jax.enable_x64(False):  # The threads that run callbacks have the global setting.
        jax.block_until_ready(run(f, mesh_of(4)))
    assert len(seen) > 0.99 * seen.total() >= 1000
    assert max(sizes) <= 256


def test_the_tallies_of_a_thousand_devices_merge_to_that_of_all_their_paths():
    rng = np.random.default_rng(0)
    values, sizes = rng.lognormal(rng.normal(0, 3, (1000, 1)), size=(1000, 256)), rng.integers(1, 257, 1000)

    @jax.jit
    def merged(values, sizes):
        tallies = jax.vmap(lambda row, size: Summary.of(Draws(row[None]), Count.of(0), size))(values, sizes)
        return merged_in_pairs(tallies, Summary.empty())

    total, drawn = merged(values, sizes.astype(np.uint32)), values[np.arange(256) < sizes[:, None]]
    assert total.draws.to_number() == len(drawn)
    assert float(total.moments.mean * total.scale) == pytest.approx(drawn.mean(), rel=1e-12)
    assert float(total.moments.variance * total.scale**2) == pytest.approx(drawn.var(), rel=1e-12)
    assert float(total.peaks.max()) == drawn.max()


def test_pmc_refuses_what_is_not_a_mesh():
    with pytest.raises(ValueError, match=r"`mesh`.*got 4"):
        population(adapting(), mesh=4)


@pytest.mark.long
def test_two_processes_agree_with_one_device(tmp_path):
    port = free_port()
    logs = [tmp_path / f"{number}.log" for number in range(2)]
    with contextlib.ExitStack() as stack:
        processes = []
        for number, log in enumerate(logs):
            command = [sys.executable, "-m", "tests.meshes", str(port), str(number)]
            process = subprocess.Popen(command, cwd=ROOT, stdout=stack.enter_context(log.open("w")))
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        expected = cluster_figures(None)
        assert [process.wait(timeout=600) for process in processes] == [0, 0]
    first, second = (json.loads(log.read_text().splitlines()[-1]) for log in logs)
    assert first == second
    assert first["devices"] == 4
    for name, row in expected.items():
        assert_same(first["figures"][name], row)
