"""A process holds a bounded number of programs, however many shapes it meets."""

import collections
import gc
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from jaxmc.core.programs import host_stage, stage, store


@pytest.fixture(autouse=True)
def empty_store(monkeypatch):
    """The other tests keep their programs."""
    monkeypatch.setattr(store, "_slots", collections.OrderedDict())
    monkeypatch.setattr(store.jax, "clear_caches", lambda: None)


def request(names):
    """Those that had to be made."""
    made = []
    for name in names:
        store.program(name, lambda name=name: made.append(name) or name)
    return "".join(made)


def test_the_least_recently_used_makes_way(monkeypatch):
    monkeypatch.setattr(store, "_MOST_PROGRAMS", 3)
    assert [request("abca"), request("d"), request("acd"), request("b")] == ["abc", "d", "", "b"]


def test_programs_are_dropped_before_the_process_runs_out_of_mappings(monkeypatch):
    request("abcdef")
    monkeypatch.setattr(store, "_IN_USE", 4)
    monkeypatch.setattr(store, "has_used_mappings", lambda share: True)
    request("ag")
    assert "".join(store._slots) == "defag"


@pytest.mark.parametrize("decorator", [stage, host_stage])
def test_nothing_else_holds_a_program_that_was_dropped(decorator, monkeypatch):
    monkeypatch.setattr(store, "_MOST_PROGRAMS", 2)
    total, runs = decorator(lambda numbers: numbers.sum()), []
    for size in range(1, 7):
        assert total(np.ones(size, np.float32)) == size
        runs.append(weakref.ref(next(reversed(store._slots.values())).program._run))
    gc.collect()
    assert [run() is not None for run in runs] == [False] * 4 + [True] * 2


def test_threads_that_need_a_program_together_make_it_once():
    made, barrier = [], threading.Barrier(4)

    def need(_):
        barrier.wait()
        return store.program("a", lambda: made.append(threading.Event().wait(0.02)) or object())

    with ThreadPoolExecutor(4) as pool:
        assert len(set(pool.map(need, range(4)))) == len(made) == 1


def test_a_program_that_failed_is_tried_again():
    with pytest.raises(ZeroDivisionError):
        store.program("a", lambda: 1 / 0)
    assert request("aa") == "a"
