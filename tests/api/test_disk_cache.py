import os
import subprocess
import sys

import pytest

import jaxmc as mc
from tests.support import ROOT

SCRIPT = """
import sys, jax, jaxmc as mc
mc.enable_disk_cache(sys.argv[1])
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.rpartition("/")[2]))
key, payoff = jax.random.key(0), mc.European(100.0, 1.0)
call = lambda vol: mc.price(mc.BlackScholes(100.0, vol), payoff, key=key, method=mc.Crude())
compiled = jax.jit(lambda vol: call(vol).value)
print(call(0.2).value, compiled(0.2))
print(events.count("compile_requests_use_cache") - events.count("cache_hits"))
try:
    compiled(-0.25).block_until_ready()
except (jax.errors.JaxRuntimeError, ValueError) as error:  # Which one depends on the version of JAX.
    print("got -0.25" in str(error))
"""


@pytest.mark.long
def test_a_second_process_compiles_nothing_even_under_jit_and_still_raises(tmp_path):
    command = [sys.executable, "-c", SCRIPT, tmp_path / "new" / "folder"]
    first, second = (subprocess.check_output(command, cwd=ROOT, text=True).splitlines() for _ in range(2))
    assert int(first[1]) > 0
    assert second == [first[0], "0", "True"]


def test_a_folder_that_cannot_be_made_is_named(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(OSError, match=f"file{os.sep}cache"):
        mc.enable_disk_cache(tmp_path / "file" / "cache")
