"""The benchmark of a device, which on a CPU runs small."""

import json

import pytest

from benchmarks import device


@pytest.mark.long
def test_every_case_runs_and_writes_its_result_and_its_profile(tmp_path):
    targets = list(device.targets(tmp_path))
    results = {own["name"]: own for own in map(json.loads, (tmp_path / "results.jsonl").read_text().splitlines())}
    assert results["check"]["report"].endswith("All is well.")
    assert all(results[name]["card"] and results[name]["cold"] > 0 for name in device.CASES)
    assert len(list(tmp_path.glob("*.txt"))) == len(device.CASES)
    assert {target.case for target in targets} == {"plain paths", *device.DEFAULT_PRICES, "desk"}
