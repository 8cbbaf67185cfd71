"""A program written against a release keeps working, and what it stored still opens."""

import json
import shutil

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.book.programs import BatchProgram
from tests.released import RELEASES, interface
from tests.released.cases import BOOK, CASES, SAVED, journal_methods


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
    assert set(interface.names()) - released == {
        *("enable_disk_cache", "Asset", "Autocallable", "Cliquet", "Touch", "implied_vol"),
        *("American", "Bermudan", "Policy", "Regression", "load_policy", "save_policy", "plot.exercise_boundary"),
        *("tail_risk", "TailRisk"),
        *("Drift", "train_drift"),
    }


def test_the_command_keeps_its_flags(release):
    current = interface.flags()
    for command, flags in read(release / "flags.json").items():
        for flag, (default, required, words) in flags.items():
            assert current[command][flag][:2] in ([default, required], [default, False]), flag
            assert set(words) <= set(current[command][flag][2]), flag
        assert not any(required for flag, (_, required, _) in current[command].items() if flag not in flags)


def assert_same_to_rounding(result, expected):
    """Pseudo-random normals are float32 in either precision, and their last digit differs between machines."""
    (values, stderrs), (then, their_stderrs) = interface.figures(result), np.array(expected)
    assert np.all(np.abs(values - then) <= 1e-6 * np.abs(then) + 1e-2 * their_stderrs), (values, then)
    np.testing.assert_allclose(stderrs, their_stderrs, rtol=1e-2)


def assert_same_within_errors(result, expected):
    (values, stderrs), (then, their_stderrs) = interface.figures(result), np.array(expected)
    assert np.all(np.abs(values - then) <= 4 * np.hypot(stderrs, their_stderrs)), (values, then)
    assert np.all(stderrs <= 2 * their_stderrs), (stderrs, their_stderrs)


def in_the_order_of(saved, mixture):
    """Several starts find one mixture in different orders, and a processor's last bit decides which is kept."""
    order = np.argsort(mixture.weights)[np.argsort(np.argsort(saved.weights))]
    return jax.tree.map(lambda rows: rows[order], mixture)


# These releases smoothed such payoffs with a ramp, so their Greeks come from another estimator.
REESTIMATED = {"016d482": {"Greeks of a barrier on dates", "Greeks under Merton", "Greeks of a user's"}}


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_a_key_gives_the_same_figures(name, release, float64):
    result, then = CASES[name](), read(release / "values.json")[name]
    assert str(result.status) == then["status"]
    is_reestimated = name in REESTIMATED.get(release.name, ())
    comparable = result
    if name == SAVED["mixture"]:
        assert_same_to_rounding(CASES[name](method=result.proposal), interface.figures(result))
        comparable = CASES[name](method=in_the_order_of(mc.load_proposal(release / "mixture.json"), result.proposal))
    (assert_same_within_errors if is_reestimated else assert_same_to_rounding)(comparable, then["figures"])
    fields = interface.record_fields(result)
    assert all(set(names) <= set(fields[part]) for part, names in then["fields"].items())
    for kind in (kind for kind, learner in SAVED.items() if learner == name):
        assert_same_to_rounding(
            CASES[name](method=mc.load_proposal(release / f"{kind}.json")), then["from its proposal"]
        )


@pytest.mark.parametrize("kind", SAVED)
def test_a_saved_proposal_opens_whole(kind, release, tmp_path):
    mc.save_proposal(tmp_path / "again.json", mc.load_proposal(release / f"{kind}.json"))
    assert read(tmp_path / "again.json") == read(release / f"{kind}.json")


def test_a_journal_resumes_to_the_same_results_without_pricing(release, tmp_path, monkeypatch):
    shutil.copy(release / "journal", tmp_path / "out.csv.journal")
    monkeypatch.delattr(BatchProgram, "__call__")
    mc.price_book(BOOK, greeks=True, output=tmp_path / "out.csv", resume=True)
    assert (tmp_path / "out.csv").read_text("utf-8") == (release / "results.csv").read_text("utf-8")


def test_a_journal_knows_its_method_again(release, tmp_path):
    headers = read(release / "journal_headers.json")
    for name, method in journal_methods(release).items():
        (tmp_path / "out.csv.journal").write_text(headers[name], "utf-8")
        with pytest.raises(ValueError, match="method was"):
            mc.price_book([], method="crude", output=tmp_path / "out.csv", resume=True)
        assert mc.price_book([], method=method, output=tmp_path / "out.csv", resume=True) == []
