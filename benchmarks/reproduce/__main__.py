"""Print the papers' numerical tables, with jaxmc's figures under each row."""

import argparse

from benchmarks.reproduce.experiments import ours
from benchmarks.reproduce.tables import TABLES


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.reproduce", description=__doc__)
    parser.add_argument("tables", nargs="*", help=f"the start of a name, or by default all of: {', '.join(TABLES)}")
    starts = parser.parse_args().tables or [""]
    for start in starts:
        if not any(name.startswith(start) for name in TABLES):
            parser.error(f"no table's name starts with {start!r}; the names are {', '.join(TABLES)}")
    for name, table in TABLES.items():
        if name.startswith(tuple(starts)):
            print(f"[{name}]", "\n".join(table.beside(ours(name))), end="\n\n\n", flush=True)


if __name__ == "__main__":
    main()
