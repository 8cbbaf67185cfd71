"""Programs on disk are the user's own, current, shared between devices, bounded and mended."""

import collections
import errno
import functools
import os
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.api import disk_cache
from jaxmc.core.checks import replaced
from jaxmc.core.functions import UserFunction
from jaxmc.core.programs import disk, host_stage, stage, store

NUMBER = np.float32(21)
both_kinds = pytest.mark.parametrize("decorator", [stage, host_stage])
posix = pytest.mark.skipif(os.name != "posix", reason="It needs POSIX permissions")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(disk, "_STAMPS", disk._source_stamps())  # In case the source is edited while tests run.
    previous = tuple(getattr(jax.config, name) for name in disk_cache.SETTINGS)
    yield Path(mc.enable_disk_cache(tmp_path / "cache"), "stages")
    disk_cache.configure(previous)


@pytest.fixture
def afresh(monkeypatch):
    """A call as a new process would make it, with no program in memory."""

    def call(function, *arguments):
        monkeypatch.setattr(store, "_slots", collections.OrderedDict())
        return function(*arguments)

    return call


@pytest.fixture
def traces(afresh):
    """How many times a stage has been traced, after one more call of it."""
    seen = []

    def count(decorator=stage):
        assert float(afresh(decorator(lambda x: seen.append(x) or {"twice": 2 * x}), NUMBER)["twice"]) == 42
        return len(seen)

    return count


@both_kinds
@pytest.mark.parametrize("kept", [0, 20, -1], ids=["empty", "cut short", "last byte lost"])
def test_a_program_is_loaded_and_a_damaged_one_is_replaced(decorator, kept, traces, folder):
    assert [traces(decorator), traces(decorator)] == [1, 1]
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:kept])
    assert [traces(decorator), traces(decorator)] == [2, 2]


@pytest.mark.parametrize("kept", [0, -9], ids=["empty", "cut short"])
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_damaged_entry_of_jax_is_replaced_too(kept, folder):
    def run():
        assert float(jax.jit(lambda x: 2 * x)(NUMBER)) == 42
        (file,) = folder.iterdir()
        return file, file.stat().st_ino

    (file, first), (_, loaded) = run(), run()
    file.write_bytes(file.read_bytes()[:kept])
    assert first == loaded != run()[1]
    assert disk.CacheFile(file).read()


def test_a_full_disk_leaves_nothing_behind(traces, folder, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    assert [traces(), traces()] == [1, 2]
    assert not any(folder.iterdir())


def test_devices_of_one_kind_share_a_program(traces, afresh, folder):
    for device in jax.devices():
        with jax.default_device(device):
            assert traces() == 1
            assert afresh(stage(lambda x: x + 1), NUMBER).devices() == {device}
    assert traces() == 1
    assert len(list(folder.iterdir())) == 2


def test_the_folder_is_bounded_and_keeps_what_is_in_use(folder, monkeypatch):
    monkeypatch.setattr(disk, "_MOST_BYTES", 100_000)
    cache, favourite = disk.JaxEntries(), disk.entry("favourite")
    favourite.write("kept")
    for index in range(200):
        file = disk.entry(index) if index % 2 else disk.CacheFile(folder / f"jit_{index}")
        file.write(bytes(1000)) if index % 2 else cache.put(file.path.name, bytes(1000))
        os.utime(file.path, (index, index))
        assert favourite.read() == "kept"
        assert sum(file.stat().st_size for file in folder.iterdir()) <= 100_000
    assert [cache.get("jit_0"), cache.get("jit_120")] == [None, bytes(1000)]


@posix
@pytest.mark.parametrize("opened", ["cache", "cache/stages"])
def test_nothing_is_loaded_from_a_folder_that_others_can_write(opened, traces, tmp_path, monkeypatch):
    disk.JaxEntries().put("jit_f", b"code")
    assert traces() == 1
    (tmp_path / opened).chmod(0o770)
    monkeypatch.delattr(disk.CacheFile, "read")
    with pytest.warns(UserWarning, match="only you own and can write to"):
        assert (traces(), disk.JaxEntries().get("jit_f")) == (2, None)


@posix
def test_a_file_that_others_can_write_is_replaced(traces, folder):
    assert traces() == 1
    (file,) = folder.iterdir()
    file.chmod(0o666)
    assert [traces(), traces()] == [2, 2]


@posix
def test_what_another_user_owns_is_not_private(folder, monkeypatch):
    (file := disk.entry("key")).write("code")
    monkeypatch.setattr(os, "getuid", lambda: folder.stat().st_uid + 1)
    assert file.read() is None
    with pytest.raises(PermissionError, match="only you own"):
        mc.enable_disk_cache(folder.parent)


def test_another_setting_of_jax_is_another_program(traces):
    assert traces() == 1
    with jax.default_matmul_precision("highest"):
        assert traces() == 2


@both_kinds
def test_a_users_function_is_found_by_what_it_computes(decorator, afresh, folder):
    applied = decorator(lambda program, x: (program(x), program))
    for function, expected, entries in ((lambda x: x + 1, 22, 1), (lambda x: x + 2, 23, 2), (lambda y: y + 1, 22, 2)):
        result, returned = afresh(applied, program := UserFunction("f", function).trace(()), NUMBER)
        assert (float(result), len(list(folder.iterdir()))) == (expected, entries)
        assert returned.jaxpr is program.jaxpr


def test_a_users_rule_of_differentiation_is_part_of_its_function(afresh):
    slope = stage(lambda program, x: jax.grad(program)(x))
    for factor in (2, 3):
        function = jax.custom_jvp(lambda x: x)
        function.defjvps(lambda tangent, *_, factor=factor: factor * tangent)
        assert afresh(slope, UserFunction("f", function).trace(()), NUMBER) == factor


class Holder(eqx.Module):
    number: float


def _executed():
    """Its module is given as `builtins`."""
    exec("class Plain: pass", names := {})
    return names["Plain"]


FOREIGN = {
    "a module": lambda: jax.tree.structure(Holder(1.0)),
    "a subclass": lambda: type("European", (mc.European,), {}),
    "a function": lambda: _executed,
    "a function in a set": lambda: frozenset([Holder]),
    "a wrapper of ours": lambda: functools.wraps(replaced)(lambda: None),
    "a class from exec": _executed,
    "a partial": lambda: jax.tree.structure(jax.tree_util.Partial(_executed)),
    "a callback": lambda: jax.make_jaxpr(lambda x: jax.pure_callback(np.sin, x, x))(jnp.ones(())),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_code_whose_changes_would_go_unseen_is_never_kept(name):
    assert disk.entry((mc.European, replaced)) is not None
    assert disk.entry((mc.European, FOREIGN[name]())) is None


def test_a_result_that_cannot_be_pickled_is_not_kept(folder):
    disk.entry("key").write(lambda: None)
    assert not any(folder.iterdir())
