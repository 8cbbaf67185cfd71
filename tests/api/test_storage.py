"""Saved proposals."""

import json

import jax
import numpy as np
import pytest
from scipy import stats

import jaxmc as mc
from tests.sampling.methods.test_auto import mean
from tests.support import KEY, assert_agrees, beyond


def version_1(kind, **fields):
    return {"format": "jaxmc proposal", "version": 1, "kind": kind} | fields


SAVED = [
    version_1("crude", antithetic=True),
    version_1("sobol"),
    version_1("shift", shift=[1.1]),
    version_1("mixture", shifts=[[1.1], [0.0]], weights=[0.75, 0.25]),
    version_1(
        "auto",
        centres=[[1.1], [0.0], [0.0], [0.0]],
        weights=[0.75, 0.25, 0.0, 0.0],
        mirrors=[[0.0]],
        sobol=1.0,
        drivers=1,
    ),
    version_1("family", parameter=[1.1]),
]


@pytest.mark.parametrize("record", SAVED, ids=lambda record: record["kind"])
def test_version_1_loads_runs_and_saves_whole(tmp_path, record):
    path = tmp_path / "proposal.json"
    path.write_text(json.dumps(record))
    proposal = mc.load_proposal(path)
    if record["kind"] == "family":
        result = mc.adaptive_expectation(mc.Esscher(beyond(1), mc.Normal([0.0], 1.0)), key=KEY, method=proposal)
    else:
        result = mean(beyond(1), 1, method=proposal)
    assert_agrees(result, stats.norm.sf(1), error=0.005)
    mc.save_proposal(path, proposal)
    assert json.loads(path.read_text()) | {"version": 1} == record
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "Expecting value"),
        ("[]", "does not say"),
        (json.dumps(SAVED[2])[:-5], "Expecting"),
        (json.dumps(SAVED[2] | {"version": 3}), "version 3.*Upgrade"),
        (json.dumps(SAVED[4] | {"version": 2, "spreads": [[0.0]]}), "`spreads` must be positive"),
        (json.dumps(SAVED[4] | {"version": 2, "spreads": [[2.0]]}), "`weights` must be 0 beyond"),
        (json.dumps(SAVED[4] | {"version": 2, "hedge_centres": [[0.0]]}), "lacks `hedge_units`"),
        (json.dumps(version_1("shift")), "lacks `shift`"),
        (json.dumps(version_1("os.system")), "`kind` must be"),
        (json.dumps(SAVED[2] | {"shift": [float("nan")]}), "`shift` must be finite"),
        (json.dumps(SAVED[3] | {"weights": [0.5, 0.25]}), "`weights` must be 1 in all"),
        (json.dumps(SAVED[4] | {"drivers": 2}), "multiple of 2 drivers"),
    ],
)
def test_a_damaged_file_is_refused(tmp_path, text, message):
    (tmp_path / "bad.json").write_text(text)
    with pytest.raises(ValueError, match=f"bad.json is not a usable proposal: .*{message}"):
        mc.load_proposal(tmp_path / "bad.json")


def test_a_failed_save_leaves_the_old_file(tmp_path):
    path = tmp_path / "proposal.json"
    path.write_text("before")
    for unfit in (mc.Auto(), jax.tree.map(lambda shift: shift * np.nan, mc.Shift(1.0))):
        with pytest.raises(ValueError, match="must be"):
            mc.save_proposal(path, unfit)
    for unwritable in (tmp_path / "nowhere" / "new.json", path / "new.json"):
        with pytest.raises(OSError, match=r"new\.json"):
            mc.save_proposal(unwritable, mc.Shift(1.0))
    assert path.read_text() == "before"
