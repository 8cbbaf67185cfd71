"""A program written against a release keeps working, and what it stored still opens."""

import csv
import json
import shutil
import warnings

import numpy as np
import pytest

import jaxmc as mc
from jaxmc.book.programs import Pricer
from tests.released import RELEASES, interface
from tests.released.cases import (
    BOOK,
    CASES,
    LEARNERS,
    MARKET_BOOK,
    PUT_MODEL,
    RISK,
    SAVED,
    bermudan,
    journal_methods,
    network,
    price,
)


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def read(path):
    return json.loads(path.read_text("utf-8"))


def positional(arguments):
    return [argument for argument in arguments if argument[1] != "KEYWORD_ONLY"]


def assert_accepts_the_same_calls(now, then, name):
    assert positional(now)[: len(positional(then))] == positional(then), name
    assert all(argument in now for argument in then), name
    assert all(default is not None for argument in now if argument not in then for default in argument[2:]), name


def test_every_name_keeps_its_arguments_and_fields(release):
    current = interface.names()
    for name, then in read(release / "interface.json").items():
        now = current[name]
        assert_accepts_the_same_calls(now.get("arguments", []), then.get("arguments", []), name)
        assert now.get("fields", [])[: len(then.get("fields", []))] == then.get("fields", []), name
        for member, was in then.get("members", {}).items():
            if isinstance(was, list):
                assert_accepts_the_same_calls(now["members"][member], was, f"{name}.{member}")
            else:
                assert now["members"][member] == was, f"{name}.{member}"


def test_nothing_is_exported_by_accident():
    """A new public name is a promise, so it is added here on purpose."""
    released = {name for folder in RELEASES for name in read(folder / "interface.json")}
    added = {"from_normal", "schedule", "simulate", "SimulatedPaths", "Script", "script_library"}
    added |= {"Cap", "HullWhite", "Swap", "Swaption", "Bates", "Quanto", "RoughBergomi", "StochasticLocalVol"}
    added |= {"calibrate", "CalibratedModel", "cash_flows", "CashFlowProfile"}
    added |= {"exposure", "Exposure", "Collateral", "Counterparty", "plot.exposure"}
    assert set(interface.names()) - released == added


def test_the_command_keeps_its_flags(release):
    current = interface.flags()
    for command, flags in read(release / "flags.json").items():
        for flag, (default, required, words) in flags.items():
            assert current[command][flag][:2] in ([default, required], [default, False]), flag
            assert set(words) <= set(current[command][flag][2]), flag
        assert not any(required for flag, (_, required, _) in current[command].items() if flag not in flags)


def assert_same_within_errors(result, expected):
    """A key's digits may change from one release to the next. Its error may not grow much."""
    (values, stderrs), (then, their_stderrs) = interface.figures(result), np.array(expected)
    assert np.all(np.abs(values - then) <= 4 * np.hypot(stderrs, their_stderrs)), (values, then)
    assert np.all(stderrs <= 2 * their_stderrs), (stderrs, their_stderrs)


def recorded(name):
    """What the release that first had this case gave."""
    return next(values[name] for folder in RELEASES if name in (values := read(folder / "values.json")))


def stored(name):
    """The file of that name, of every release that has one."""
    return [pytest.param(path, id=folder.name) for folder in RELEASES if (path := folder / name).exists()]


PROPOSALS = [path for folder in RELEASES for kind in SAVED if (path := folder / f"{kind}.json").exists()]


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_call_gives_the_same_figures(name, float64):
    result, then = CASES[name](), recorded(name)
    assert str(result.status) == then["status"]
    assert_same_within_errors(result, then["figures"])
    fields = interface.record_fields(result)
    assert all(set(names) <= set(fields[part]) for part, names in then["fields"].items())


@pytest.mark.long
@pytest.mark.parametrize("path", PROPOSALS, ids=lambda path: path.stem)
def test_a_saved_proposal_gives_the_same_figures(path, float64):
    name = SAVED[path.stem]
    result = (CASES | LEARNERS)[name](method=mc.load_proposal(path))
    assert_same_within_errors(result, recorded(name)["from its proposal"])


def assert_holds_all_of(path, then):
    assert read(path).items() >= (read(then) | {"version": read(path)["version"]}).items()


@pytest.mark.parametrize("path", PROPOSALS, ids=lambda path: path.stem)
def test_a_saved_proposal_opens_whole(path, tmp_path, float64):
    mc.save_proposal(tmp_path / "again.json", mc.load_proposal(path))
    assert_holds_all_of(tmp_path / "again.json", path)


@pytest.mark.long
@pytest.mark.parametrize("path", stored("policy.json"))
def test_a_saved_policy_opens_whole_and_gives_the_same_figures(path, tmp_path, float64):
    mc.save_policy(tmp_path / "again.json", policy := mc.load_policy(path))
    assert_holds_all_of(tmp_path / "again.json", path)
    assert_same_within_errors(price(PUT_MODEL, bermudan(policy=policy))(), recorded("Bermudan")["figures"])


@pytest.mark.long
@pytest.mark.parametrize("path", stored("network_policy.json"))
def test_a_saved_network_gets_each_of_its_weights_back(path, float64):
    """The file knows a weight by its place in the traced network. Under other weights the bounds would part."""
    policies = (mc.load_policy(path, network(seed)) for seed in (0, 1))
    bounds, again = (price(PUT_MODEL, bermudan(policy=policy))().bounds for policy in policies)
    assert bounds.lower.value == again.lower.value
    assert bounds.upper.value - bounds.lower.value < 0.005


def assert_has_the_cells_of(path, then, priced_again=None):
    """A file may gain columns. Those that it had keep their names and their order."""
    rows, expected = (list(csv.DictReader(file.read_text("utf-8").splitlines())) for file in (path, then))
    if priced_again is not None:
        row, old = rows.pop(priced_again), expected.pop(priced_again)
        for errors in (column for column in old if column.endswith("stderr")):
            name = errors.removesuffix("_stderr") if "_" in errors else "price"
            assert abs(float(row[name]) - float(old[name])) < 4 * (float(row[errors]) + float(old[errors]))
    kept = [[cell for cell in row.items() if cell[0] in expected[0]] for row in rows]
    assert kept == [list(row.items()) for row in expected]


def test_a_journal_resumes_to_the_same_results_without_pricing(release, tmp_path, monkeypatch):
    shutil.copy(release / "journal", tmp_path / "out.csv.journal")
    monkeypatch.delattr(Pricer, "__call__")
    mc.price_book(BOOK, greeks=True, output=tmp_path / "out.csv", resume=True)
    assert_has_the_cells_of(tmp_path / "out.csv", release / "results.csv")


@pytest.mark.long
@pytest.mark.parametrize("journal", stored("market_journal"))
def test_a_journal_on_a_market_resumes_to_the_same_risk_without_pricing(journal, tmp_path, monkeypatch):
    """The market has every item, and one that is no longer known would warn.

    Its second trade has a local volatility, under which theta has another meaning today.
    """
    shutil.copy(journal, tmp_path / "out.csv.journal")
    monkeypatch.delattr(Pricer, "__call__")
    files = {"market": journal.parent / "market.csv", "output": tmp_path / "out.csv", "risk": tmp_path / "risk.csv"}
    with warnings.catch_warnings(action="error"):
        mc.price_book(MARKET_BOOK, resume=True, **files, **RISK)
    assert_has_the_cells_of(files["output"], journal.parent / "market_results.csv", 1)
    assert_has_the_cells_of(files["risk"], journal.parent / "risk.csv", 1)


def test_a_journal_knows_its_method_again(release, tmp_path):
    headers, methods = read(release / "journal_headers.json"), journal_methods(release)
    for name, method in methods.items():
        (tmp_path / "out.csv.journal").write_text(headers[name], "utf-8")
        for other in ("crude", *(other for other in methods.values() if other is not method)):
            with pytest.raises(ValueError, match="method was"):
                mc.price_book([], method=other, output=tmp_path / "out.csv", resume=True)
        assert mc.price_book([], method=method, output=tmp_path / "out.csv", resume=True) == []
