"""Files of versioned JSON, which hold only numbers and words."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from jaxmc.core.checks import as_count

T = TypeVar("T")


def heading(thing: str, version: int) -> dict[str, Any]:
    return {"format": f"jaxmc {thing}", "version": version}


def write_record(path: str | os.PathLike[str], record: dict[str, Any]) -> None:
    """The file replaces any earlier one only once it is whole."""
    target = Path(path).resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("x", encoding="utf-8") as file:
            json.dump(record, file)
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
