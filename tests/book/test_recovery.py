"""A run that is cut short loses nothing."""

import contextlib
import errno
import itertools
import json
import os
import signal
import subprocess
import sys
import zlib
from types import SimpleNamespace
from unittest import mock

import pytest

import jaxmc as mc
from jaxmc.book.journal import Journal
from jaxmc.book.programs import Pricer
from tests.books import CALL, calls, saved
from tests.doomed import BATCH
from tests.support import ROOT, free_port

BATCHES = 6
BOOK = calls(BATCH * BATCHES)


@pytest.fixture(scope="module", autouse=True)
def _small_batches():
    with mock.patch("jaxmc.book.programs._MOST_TRADES", BATCH):
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("recovery")


@pytest.fixture(scope="module")
def book(folder):
    return saved(folder / "book.csv", BOOK)


@pytest.fixture(scope="module")
def uninterrupted(book, folder):
    mc.price_book(book, output=folder / "whole.csv")
    return (folder / "whole.csv").read_bytes()


@pytest.fixture
def output(tmp_path):
    return tmp_path / "out.csv"


@pytest.fixture
def journal(tmp_path):
    return tmp_path / "out.csv.journal"


@pytest.fixture
def resume(book, output, uninterrupted, monkeypatch):
    """Finish the job, check that it is as if nothing had happened, and count the batches that were left."""

    def resume():
        sizes, call = [], Pricer.__call__
        monkeypatch.setattr(Pricer, "__call__", lambda self, trades: sizes.append(len(trades)) or call(self, trades))
        mc.price_book(book, output=output, resume=True)
        assert output.read_bytes() == uninterrupted
        assert list(output.parent.iterdir()) == [output]
        return sum(sizes) / BATCH

    return resume


def fill_the_disk(book, output, writes, **options):
    """Run until the disk fills, on the write after so many."""
    calls, fsync = itertools.count(), os.fsync

    def failing(descriptor):
        if next(calls) == writes:
            os.ftruncate(descriptor, os.fstat(descriptor).st_size - 20)
            raise OSError(errno.ENOSPC, "No space left on device")
        fsync(descriptor)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        with pytest.raises(OSError, match=r"No space left on device: .*out\.csv"):
            mc.price_book(book, output=output, **options)


@pytest.mark.parametrize(("writes", "left"), [(0, BATCHES), (3, BATCHES - 2), (1 + BATCHES, 0)])
def test_a_full_disk_spares_the_old_output_and_the_finished_batches(writes, left, book, output, resume):
    output.write_text("yesterday's prices")
    fill_the_disk(book, output, writes)
    assert output.read_text() == "yesterday's prices"
    assert resume() == left


def test_a_damaged_batch_is_priced_again(book, output, journal, resume):
    fill_the_disk(book, output, 4)
    lines = journal.read_bytes().splitlines(keepends=True)
    journal.write_bytes(b"".join([*lines[:2], lines[2].replace(b"7", b"8"), *lines[3:]]))
    assert resume() == BATCHES - 1


def test_a_journal_of_another_job_is_refused_and_kept(book, output, journal, resume):
    fill_the_disk(book, output, 3)
    content = journal.read_bytes()
    others = {
        "another book": {"book": [*BOOK[:-1], BOOK[-1] | {"vol": 0.21}]},
        "seed was 0, and is now 1": {"seed": 1},
        "samples was 16384": {"samples": 1024},
        "rtol was None": {"rtol": 1e-3},
        "method was": {"method": mc.Auto(pilot=4096)},
        "greeks was": {"greeks": True},
        "valuation date was": {"valuation_date": "2027-01-01"},
    }
    for cause, options in others.items():
        with pytest.raises(ValueError, match=f"Cannot resume: .*{cause}"):
            mc.price_book(**{"book": book} | options, output=output, resume=True)
    assert journal.read_bytes() == content

    for cause, text in {"has version 9": content.replace(b'"version": ', b'"version": 9'), "not a": b"notes"}.items():
        journal.write_bytes(text)
        with pytest.raises(ValueError, match=cause):
            resume()
    journal.write_bytes(content)
    assert resume() == BATCHES - 2


def test_a_journal_tells_apart_methods_that_differ_in_any_field(output):
    methods = [
        *("auto", "ris", mc.Auto(), mc.Auto(pilot=4096), mc.RIS("full"), mc.RIS(reuse=True), mc.ADIS(gain=0.5)),
        *(mc.Shift([1.0]), mc.Shift([1.5]), mc.CrossEntropy(score=max), mc.CrossEntropy(score=min), mc.Crude(True)),
    ]
    for place, method in enumerate(methods):
        fill_the_disk([], output, 1, method=method)
        for other in methods[place + 1 :]:
            with pytest.raises(ValueError, match="method was"):
                mc.price_book([], method=other, output=output, resume=True)
        assert mc.price_book([], method=method, output=output, resume=True) == []


def test_a_journal_in_another_precision_is_refused(book, output, request):
    fill_the_disk(book, output, 2)
    request.getfixturevalue("float64")
    with pytest.raises(ValueError, match="precision was float32"):
        mc.price_book(book, output=output, resume=True)


VERSION_1 = (
    '{"format": "jaxmc journal", "version": 1, '
    '"book": "9f2eead575cd6a3565c072ad4fede8e84c37507cba23e5d282fed94f44996327", "settings": {"method": '
    '"Sobol, then Auto", "samples": 16384, "rtol": null, "atol": null, "seed": 0, "greeks": false, '
    '"valuation date": null, "precision": "float32"}}\n'
    '846dd060 [[0,0,"ok",16384,[1.5,0.25,1.0,2.0],[]]]\n'
)


def test_a_journal_of_version_1_is_resumed(output, journal):
    """Its price is far from the truth, so it can have come only from the journal."""
    journal.write_bytes(VERSION_1.encode())
    book = [{"id": "a", **CALL, "quantity": 2}, {"id": "b", **CALL, "kind": "put"}]
    kept, priced = mc.price_book(book, output=output, resume=True)
    assert (kept["price"], kept["stderr"], kept["status"]) == (3.0, 0.5, "ok")
    assert abs(priced["price"] - 7.965567) < 4 * priced["stderr"] < 0.01


VERSION_2 = (
    '{"format": "jaxmc journal", "version": 2, '
    '"book": "16f7035b0b4d65eb587d8ccc9fd9a57da5cb99f1e0c323baef7c0ef8c690137b", "market": null, "settings": {'
    '"method": "Sobol, then Auto", "samples": 16384, "rtol": null, "atol": null, "seed": 0, "greeks": false, '
    '"valuation date": "2027-01-15", "risk": null, "shocks": null, "precision": "float32"}}\n'
)


@pytest.mark.parametrize("is_edited", [False, True])
def test_a_journal_of_version_2_keeps_only_the_rows_that_mean_the_same(is_edited, output, journal):
    """It passed over the desk's columns, and took 6M for half a year. Each of its prices is 1.5."""
    changes = (
        {"trader": "Ann", "side": "sell", "notional": 10, "currency": "EUR"},
        {"maturity": "6M"},
        {"repo": 0.02, "rate": 0.03 if is_edited else None},
        {"vol": "high"},
        {"payment_date": 2, "participation": 1.5},
    )
    book = [{"id": f"t{place}", **CALL, **cells} for place, cells in enumerate(changes)]
    record = json.dumps([[place, 0, "ok", 16384, [1.5, 0.25, 1.0, 2.0], []] for place in (0, 1, 2, 4)])
    journal.write_text(f"{VERSION_2}{zlib.crc32(record.encode()):08x} {record}\n")
    with pytest.warns(UserWarning, match="every trade is priced again") if is_edited else contextlib.nullcontext():
        rows = mc.price_book(book, output=output, resume=True, valuation_date="2027-01-15")
    fresh = mc.price_book(book, valuation_date="2027-01-15")
    expected = [row["price"] for row in fresh]
    if not is_edited:
        expected[0], expected[4] = -15.0, 2.25
    assert [row["price"] for row in rows] == pytest.approx(expected, rel=1e-5, nan_ok=True)
    assert journal.with_suffix(".journal.old").exists() == is_edited


def test_a_new_journal_is_not_known_by_a_digest_that_leaves_out_the_newer_contracts(output):
    touch = {"id": "a", "model": "black_scholes", "payoff": "touch", "spot": 100, "vol": 0.2, "maturity": 1}
    fill_the_disk([touch], output, 1)
    with pytest.raises(ValueError, match="another book"):
        mc.price_book([touch | {"level": 110}], output=output, resume=True)


def test_a_fresh_start_sets_the_journal_aside(book, output, journal):
    fill_the_disk(book, output, 3)
    content = journal.read_bytes()
    with pytest.warns(UserWarning, match="starting afresh"):
        mc.price_book(calls(1), output=output)
    assert journal.with_suffix(".journal.old").read_bytes() == content


def test_two_runs_cannot_share_an_output(book, output, journal):
    with contextlib.closing(Journal(journal, {}, {}, False)), pytest.raises(ValueError, match="Another run"):
        mc.price_book(book, output=output)


def test_two_runs_cannot_share_a_journal_on_windows(journal, monkeypatch):
    held = []

    def locking(descriptor, mode, length):
        if held:
            raise PermissionError(errno.EACCES, "Permission denied")
        held.append(os.lseek(descriptor, 0, os.SEEK_CUR))

    monkeypatch.setitem(sys.modules, "msvcrt", SimpleNamespace(locking=locking, LK_NBLCK=2))
    monkeypatch.setattr("jaxmc.book.journal.sys", SimpleNamespace(platform="win32"))
    with contextlib.closing(Journal(journal, {}, {}, False)), pytest.raises(ValueError, match="Another run"):
        Journal(journal, {}, {}, True)
    assert 0 < journal.stat().st_size < 100 < held[0]


@pytest.fixture
def start(book, output, folder):
    """Start the command in a process that dies at `point`, if one is given."""
    started = []

    def start(*options, point=None):
        command = [sys.executable, "-m", "tests.doomed", point or ""]
        environment = os.environ | {"XDG_CACHE_HOME": str(folder), "JAX_PLATFORMS": "cpu"}
        if "--coordinator" in options:
            environment["JAX_COORDINATOR_BIND_ADDRESS"] = options[options.index("--coordinator") + 1]
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        arguments = [*command, "price", book, "-o", output, *options]
        started.append(subprocess.Popen(arguments, cwd=ROOT, env=environment, **pipes))
        return started[-1]

    yield start
    for process in started:
        process.kill()


def finish(process):
    text, _ = process.communicate(timeout=120)
    return process.returncode, text


@pytest.mark.long
@pytest.mark.parametrize(
    ("point", "left", "has_output"),
    [
        ("os.fsync:0", BATCHES, False),
        ("jaxmc.book.journal.Journal.append:2", BATCHES - 2, False),
        ("jaxmc.book.output._cell:300", 0, False),
        ("jaxmc.book.journal.Journal.discard:0", 0, True),
    ],
    ids=["at the start", "between batches", "amid the output", "after the output"],
)
def test_a_killed_run_is_resumed(point, left, has_output, start, output, resume, folder):
    assert finish(start(point=point))[0] == -signal.SIGKILL
    assert output.exists() == has_output
    assert resume() == left
    assert left == BATCHES or any((folder / "jaxmc" / "stages").iterdir()), "compiled programs are kept"


def two_processes(start, *options, points=(None, None)):
    address = f"127.0.0.1:{free_port()}"
    shared = "--distributed", "--coordinator", address, "--processes", "2", *options
    processes = [start(*shared, "--process-id", str(index), point=point) for index, point in enumerate(points)]
    return [finish(process) for process in processes]


@pytest.mark.long
@pytest.mark.parametrize("victim", [0, 1])
def test_two_processes_survive_the_loss_of_either(victim, start, output, journal, uninterrupted, folder):
    points = [None, None]
    points[victim] = "jaxmc.book.run.BookRun.accept:2"  # The first call takes in the journal, and the next a round.
    results = two_processes(start, points=points)
    (killed, _), (code, text) = results[victim], results[1 - victim]
    assert killed == -signal.SIGKILL
    assert code not in (0, 1), text
    assert victim == 0 or "another process has stopped" in text
    assert not output.exists()
    assert 1 + 2 <= len(journal.read_bytes().splitlines()) < 1 + BATCHES

    (first, summary), (second, silence) = two_processes(start, "--resume")
    assert (first, second) == (0, 0), summary + silence
    assert f"{len(BOOK):,} ok" in summary
    assert output.read_bytes() == uninterrupted


@pytest.mark.long
def test_two_processes_resume_a_killed_run_to_the_same_risk(start, book, output, tmp_path):
    items = [{"name": "USD", "item": "zero_rate", "value": 0.03}]
    options = "--market", saved(tmp_path / "m.csv", items), "--shocks", "-5%", "--samples", "256", "--risk"
    assert finish(start(*options, tmp_path / "whole.csv"))[0] == 0
    prices = output.read_bytes()
    options += (tmp_path / "risk.csv",)
    assert finish(start(*options, point="jaxmc.book.run.with_ladders:3"))[0] == -signal.SIGKILL
    assert [code for code, _ in two_processes(start, *options, "--resume")] == [0, 0]
    assert ((tmp_path / "risk.csv").read_bytes(), output.read_bytes()) == (
        (tmp_path / "whole.csv").read_bytes(),
        prices,
    )


@pytest.mark.long
def test_a_journal_still_resumes_where_a_row_has_since_been_read_otherwise(output, journal):
    """Version 1 priced the American put as a European, and refused the Asian."""
    book = [
        {"id": "a", **CALL, "quantity": 2},
        {"id": "b", **CALL, "kind": "put", "exercise": "american"},
        {"id": "c", **CALL, "payoff": "asian", "past": "104|108"},
    ]
    as_european = '[[1,0,"ok",16384,[1.5,0.25,1.0,2.0],[]]]'
    journal.write_text(
        VERSION_1.replace(
            "9f2eead575cd6a3565c072ad4fede8e84c37507cba23e5d282fed94f44996327",
            "f446ef9125d8b8e8c1ee9cec72468a378d108af0be16fdfe14e1fefb65c4eeb0",
        )
        + f"{zlib.crc32(as_european.encode()):08x} {as_european}\n"
    )
    with pytest.warns(UserWarning, match="past"):
        kept, american, asian = mc.price_book(book, output=output, resume=True)
    assert (kept["price"], asian["price"]) == (3.0, pytest.approx(6.0))
    assert abs(american["price"] - 7.96557) < 4 * american["stderr"] < 0.1  # With no interest, it is the European.
