"""The disk cache, as a later process meets it."""

import json
import os
import shutil
import subprocess
import sys

import jax
import pytest

import jaxmc as mc
from jaxmc.cli import main
from tests.books import calls, saved
from tests.support import ROOT

SCRIPT = """
import json, sys, jax, jaxmc as mc
from jaxmc.core.programs import executables

mc.enable_disk_cache(sys.argv[1])
events, stages, flattened = [], [], executables._flattened
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))

def watched(function, results):
    flat = flattened(function, results)
    traced = lambda *arrays: stages.append(function.__name__) or flat(*arrays)
    traced.__name__ = flat.__name__
    return traced

executables._flattened = watched
key, model, call = jax.random.key(0), mc.BlackScholes(100.0, 0.2), mc.European(100.0, 1.0)
few = {"key": key, "samples": 4096, "method": mc.Crude()}
under_jit = jax.jit(lambda vol: mc.price(mc.BlackScholes(100.0, vol), call, **few).value)
figures = [mc.price(model, call, key=key).value, mc.greeks(model, call, key=key).gamma.value, under_jit(0.2)]
found = {"figures": list(map(float, figures)), "traced": stages[:]}
found["compiled"] = events.count("compile_requests_use_cache") - events.count("cache_hits")
try:
    under_jit(-0.25).block_until_ready()
except (jax.errors.JaxRuntimeError, ValueError) as error:  # Which one depends on the version of JAX.
    found["raises"] = "got -0.25" in str(error)

class Scaled(mc.European):
    def settle(self, *arguments):
        return int(sys.argv[2]) * super().settle(*arguments)

payoffs = Scaled(100.0, 1.0), mc.PathPayoff(lambda path: int(sys.argv[2]) * path[-1].sum(), [1.0])
found["own"] = [float(mc.price(model, payoff, **few).value) for payoff in payoffs]
print(json.dumps(found))
"""


def output_of(script, *arguments, source=ROOT):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(source), *sys.path[1:]])}
    return json.loads(subprocess.check_output([sys.executable, "-c", script, *arguments], cwd=source, env=environment))


@pytest.fixture(scope="module")
def processes(tmp_path_factory):
    """Between them the user's own payoffs are edited, to pay twice as much."""
    folder = tmp_path_factory.mktemp("cache") / "new" / "folder"
    return [output_of(SCRIPT, folder, factor) for factor in "12"]


@pytest.mark.long
@pytest.mark.cpu
def test_a_second_process_traces_no_stage_and_compiles_nothing_even_under_jit_and_still_raises(processes):
    first, second = processes
    assert first["traced"]
    assert first["compiled"] > 0
    assert (second["traced"], second["compiled"], second["raises"]) == ([], 0, True)
    assert second["figures"] == first["figures"]


@pytest.mark.long
def test_a_users_edit_is_never_stale(processes):
    first, second = processes
    assert second["own"] == pytest.approx([2 * value for value in first["own"]], rel=1e-5)


EDITED = """
import pathlib, sys, numpy as np, jaxmc as mc
from jaxmc.probe import scaled

mc.enable_disk_cache(sys.argv[1])
source = pathlib.Path(mc.__file__).with_name("probe.py")
before = float(scaled(np.float32(1)))
source.write_text(source.read_text().replace("2 * x", "30 * x"))
print([before, float(scaled(np.ones(1, np.float32))[0])])
"""


@pytest.mark.long
def test_source_that_changes_under_a_process_leaves_no_stale_program(tmp_path):
    shutil.copytree(ROOT / "jaxmc", tmp_path / "jaxmc")
    probe = "from jaxmc.core.programs import stage\n@stage\ndef scaled(x):\n    return 2 * x\n"
    (tmp_path / "jaxmc" / "probe.py").write_text(probe)
    assert [output_of(EDITED, tmp_path / "cache", source=tmp_path) for _ in range(2)] == [[2, 2], [30, 30]]


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=f"file{os.sep}cache"):
        mc.enable_disk_cache(tmp_path / "file" / "cache")


@pytest.fixture(params=[0o770, 0o707], ids=["group", "all"])
def shared(request, tmp_path):
    if os.name != "posix":
        pytest.skip("It needs POSIX permissions")
    (folder := tmp_path / "jaxmc").mkdir()
    folder.chmod(request.param)
    return folder


def test_a_folder_that_others_can_write_is_refused(shared):
    before = jax.config.jax_compilation_cache_dir
    with pytest.raises(PermissionError, match=f"only you own and can write to.*{shared}.*chmod"):
        mc.enable_disk_cache(shared)
    assert jax.config.jax_compilation_cache_dir == before


@pytest.mark.parametrize("is_given_to_jax", [False, True])
def test_the_command_warns_of_such_a_folder_and_does_without(is_given_to_jax, shared, tmp_path, monkeypatch, capsys):
    def price_book(*arguments, **options):
        assert jax.config.jax_compilation_cache_dir is None
        return mc.price_book(*arguments, **options)

    monkeypatch.setattr("jaxmc.cli.price.price_book", price_book)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    before = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", str(shared) if is_given_to_jax else None)
    try:
        assert main(["price", str(saved(tmp_path / "book.csv", calls(1))), "-o", str(tmp_path / "out.csv")]) == 0
    finally:
        jax.config.update("jax_compilation_cache_dir", before)
    assert capsys.readouterr().err.count("no programs are kept on disk") == 1
    assert not any(shared.iterdir())
