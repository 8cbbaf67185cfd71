"""The manual's commands and its cluster's script, run as a reader would run them."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.books import loaded
from tests.support import PAGES, ROOT, examples_of, free_port

# .ci/run runs the blocks of `make`, and `make check-install` those of `pip`. The others need a cluster or Docker.
ELSEWHERE = re.compile(r"^(make|pip|docker|srun|gcloud) ", re.MULTILINE)
RUN_HERE = {
    "README.md": 1,
    "accelerators.md": 1,
    "book-exposure.md": 1,
    "books.md": 2,
    "reports.md": 1,
    "term-sheet.md": 5,
}


def commands_of(page):
    return [block for block in examples_of(page, "sh") if not ELSEWHERE.search(block)]


def on_a_free_port(text):
    assert "bind_address=" in text.lower()  # Or JAX would listen on every interface.
    return re.sub(r"127\.0\.0\.1:\d+", f"127.0.0.1:{free_port()}", text)


@pytest.fixture
def shell(tmp_path):
    environment = os.environ | {
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        "PYTHONPATH": str(ROOT),
        "XDG_CACHE_HOME": str(tmp_path),
    }

    def run(script):
        done = subprocess.run(
            ["bash", "-ec", script], cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=900
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    return run


def test_every_block_parses_and_none_is_left_out(shell):
    assert {page.name: len(commands_of(page)) for page in PAGES if commands_of(page)} == RUN_HERE
    assert [page.name for page in PAGES if examples_of(page, "py")] == ["clusters.md"]
    shell("set -n\n" + "".join(block for page in PAGES for block in examples_of(page, "sh")))


@pytest.mark.long
def test_all_is_well_on_this_machine(shell):
    output = shell(*commands_of("docs/accelerators.md"))
    assert "path-steps a second" in output
    assert output.endswith("All is well.\n")


@pytest.mark.long
def test_the_example_book_gets_the_same_prices_from_two_processes(shell, tmp_path):
    alone, together = commands_of("docs/books.md")
    shell(alone)
    prices = {row["id"]: float(row["price"]) for row in loaded(tmp_path / "prices.csv")}
    (tmp_path / "prices.csv").unlink()
    shell(on_a_free_port(f"export JAX_COORDINATOR_BIND_ADDRESS=127.0.0.1:9911\n{together}"))
    assert {row["id"]: float(row["price"]) for row in loaded(tmp_path / "prices.csv")} == pytest.approx(
        prices, rel=1e-5
    )


WATCHED_RUN = """
jaxmc example book > book.csv
jaxmc example market > market.csv
python - <<END
import jax, jaxmc.cli
events = []
jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: events.append(event))
assert jaxmc.cli.main("price book.csv --market market.csv -o prices.csv".split()) == 0
print(any("trace" in event or "compile" in event for event in events))
END
"""


@pytest.mark.long
def test_the_desks_book_gets_its_risk_and_a_second_run_traces_nothing(shell, tmp_path, study):
    assert shell(WATCHED_RUN).endswith("True\n")
    prices = loaded(tmp_path / "prices.csv")
    assert {row["message"] for row in prices} == {""}
    assert shell(WATCHED_RUN).endswith("False\n")
    assert loaded(tmp_path / "prices.csv") == prices
    (excerpt,) = examples_of("docs/markets.md", "text")
    assert set(excerpt.splitlines()) < set((tmp_path / "market.csv").read_text().splitlines())

    # The Greeks of each structured trade are slow to compile, so only the full study keeps those trades.
    kept, names = ("", ["ACME", "ACME|BOLT", "BOLT"]) if study.is_full else (" | grep -v local_vol", ["ACME"])
    (commands,) = commands_of("README.md")
    shell(commands.replace("example book", "example book" + kept))
    risk = loaded(tmp_path / "risk.csv")
    assert [(row["underlying"], row["status"]) for row in risk] == [(name, "ok") for name in names]


@pytest.mark.long
def test_the_term_sheet_gets_the_price_and_the_buckets_that_its_page_shows(shell, tmp_path):
    shell("".join(commands_of("docs/term-sheet.md")))
    prices, buckets, note = (csv.DictReader(text.splitlines()) for text in examples_of("docs/term-sheet.md", "text"))
    vegas = [row for row in loaded(tmp_path / "buckets.csv") if row["item"] == "implied_vol"]
    for shown, rows, figure, error in [
        (prices, loaded(tmp_path / "prices.csv"), "price", "stderr"),
        (buckets, vegas, "sensitivity", "sensitivity_stderr"),
        (note, loaded(tmp_path / "note-price.csv"), "price", "stderr"),
    ]:
        for printed, row in zip(shown, rows, strict=True):
            assert row["status"] == "ok"
            assert float(row[figure]) == pytest.approx(float(printed[figure]), abs=4 * float(printed[error]))


@pytest.mark.long
def test_the_desks_book_gets_its_report(shell, tmp_path, study):
    (commands,) = commands_of("docs/reports.md")
    shell(commands if study.is_full else commands.replace("example book", "example book | grep -v local_vol"))
    assert "ACME in USD, spot 100" in (tmp_path / "report.html").read_text("utf-8")
    assert (tmp_path / "prices.parquet").read_bytes().startswith(b"PAR1")


@pytest.mark.long
def test_the_example_book_gets_its_exposure(shell, tmp_path, study):
    (commands,) = commands_of("docs/book-exposure.md")
    shell(commands if study.is_full else commands.replace("example book", "example book | grep -v local_vol"))
    assert loaded(tmp_path / "exposure.csv")[-1]["threshold"] == "2000.0"
    assert "threshold 2,000" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.long
def test_the_clusters_script_runs_in_two_processes(shell, tmp_path):
    job, by_hand = examples_of("docs/clusters.md", "py")
    bare = "jax.distributed.initialize()\n"
    assert job.count(bare) == 1
    (tmp_path / "job.py").write_text(job.replace(bare, on_a_free_port(by_hand)).replace("2**32", "2**16"))
    output = shell("python job.py 0 & python job.py 1; wait $!")
    assert re.findall(r"^(0\.05\d)\d* ±", output, re.MULTILINE) == ["0.055"]
