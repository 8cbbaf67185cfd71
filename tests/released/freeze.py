"""Record what the installed jaxmc does: `python -m tests.released.freeze COMMIT`."""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax

import jaxmc as mc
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


def unfinished_journal(book, **options):
    """That of a run which priced everything and then failed to write its output."""
    with tempfile.TemporaryDirectory() as folder:
        with mock.patch("jaxmc.book.output.Output.write", side_effect=OSError), contextlib.suppress(OSError):
            mc.price_book(book, output=Path(folder, "out.csv"), **options)
        return Path(folder, "out.csv.journal").read_text("utf-8")


def write(path, entries):
    """A line for each entry."""
    lines = (f"{json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


def frozen_values(folder):
    """Of the cases that no earlier release has recorded. What they learn is saved in the folder."""
    recorded = {name for release in RELEASES for name in json.loads((release / "values.json").read_text("utf-8"))}
    values = {}
    for name, case in (CASES | LEARNERS).items():
        if name in recorded:
            continue
        result = case()
        values[name] = {
            "status": str(result.status),
            "figures": interface.figures(result),
            "fields": interface.record_fields(result),
        }
        for kind in (kind for kind, learner in SAVED.items() if learner == name):
            mc.save_proposal(folder / f"{kind}.json", result.proposal)
            values[name]["from its proposal"] = interface.figures(
                case(method=mc.load_proposal(folder / f"{kind}.json"))
            )
        if name == "Bermudan":
            mc.save_policy(folder / "policy.json", result.policy)
    return values


def main(commit):
    folder = Path(__file__).parent / commit
    with jax.enable_x64(True):
        write(folder / "values.json", frozen_values(folder))
        mc.save_policy(folder / "network_policy.json", price(PUT_MODEL, bermudan(policy=network(0)))().policy)
    write(folder / "interface.json", interface.names())
    write(folder / "flags.json", interface.flags())

    write(
        folder / "journal_headers.json",
        {name: unfinished_journal([], method=method) for name, method in journal_methods(folder).items()},
    )
    (folder / "journal").write_text(unfinished_journal(BOOK, greeks=True), "utf-8")
    mc.price_book(BOOK, greeks=True, output=folder / "results.csv")

    options = RISK | {"market": folder / "market.csv"}
    (folder / "market_journal").write_text(unfinished_journal(MARKET_BOOK, **options), "utf-8")
    mc.price_book(MARKET_BOOK, output=folder / "market_results.csv", risk=folder / "risk.csv", **options)


if __name__ == "__main__":
    main(*sys.argv[1:])
