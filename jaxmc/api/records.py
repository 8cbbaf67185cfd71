"""Files of versioned JSON, and writing any file atomically."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, TypeVar

from jaxmc.core.checks import as_count

T = TypeVar("T")


def heading(thing: str, version: int) -> dict[str, Any]:
    return {"format": f"jaxmc {thing}", "version": version}


def require_fields(record: dict[str, Any], names: Iterable[str]) -> None:
    if missing := [name for name in names if name not in record]:
        raise ValueError(f"it lacks `{missing[0]}`")


def write_record(path: str | os.PathLike[str], record: dict[str, Any]) -> None:
    with replacing(path, f".{uuid.uuid4().hex}.tmp") as file:
        file.write(json.dumps(record).encode())


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], draft_name: str) -> Iterator[IO[bytes]]:
    """A draft beside `path`, which takes its place and its permissions only once it is whole and on disk."""
    target = Path(path).resolve()
    draft = target.with_name(draft_name)
    try:
        draft.unlink(missing_ok=True)
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def read_record(path: str | os.PathLike[str], thing: str, newest: int, build: Callable[[dict[str, Any]], T]) -> T:
    """`build` of the file's record, if it has that `heading` with a version up to `newest`."""
    try:
        record, wanted = json.loads(Path(path).read_bytes()), heading(thing, newest)["format"]
        if not isinstance(record, dict) or record.get("format") != wanted:
            raise ValueError(f'it does not say "format": "{wanted}"')
        if (version := as_count("version", record.get("version"), 1, 1 << 30)) > newest:
            raise ValueError(f"it has version {version}, and this jaxmc reads up to {newest}. Upgrade jaxmc")
        return build(record)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{os.fspath(path)} is not a usable {thing}: {error}") from None
