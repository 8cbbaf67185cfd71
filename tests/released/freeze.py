"""Record what the installed jaxmc does: `python -m tests.released.freeze COMMIT`."""

import contextlib
import json
import sys
import tempfile
from pathlib import Path
from unittest import mock

import jax

import jaxmc as mc
from tests.released import interface
from tests.released.cases import BOOK, CASES, SAVED, journal_methods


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


def main(commit):
    (folder := Path(__file__).parent / commit).mkdir()
    write(folder / "interface.json", interface.names())
    write(folder / "flags.json", interface.flags())

    values = {}
    with jax.enable_x64(True):
        for name, case in CASES.items():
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
    write(folder / "values.json", values)

    write(
        folder / "journal_headers.json",
        {name: unfinished_journal([], method=method) for name, method in journal_methods(folder).items()},
    )
    (folder / "journal").write_text(unfinished_journal(BOOK, greeks=True), "utf-8")
    mc.price_book(BOOK, greeks=True, output=folder / "results.csv")


if __name__ == "__main__":
    main(*sys.argv[1:])
