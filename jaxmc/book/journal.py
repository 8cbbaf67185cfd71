"""The file in which finished batches outlive a run.

It is a line of JSON that says what is being priced, and then a line per batch: a CRC-32, a space and the record.
A record is a list of `Outcome`s, or an object with its part of a sum over the book, or with a netting set's exposure.
"""

import contextlib
import json
import os
import sys
import warnings
import zlib
from pathlib import Path
from typing import IO, Any

from jaxmc.book.migrations import EarlierJournal

_FORMAT, _VERSION = "jaxmc journal", 4
# Version 4 adds only the records of netting sets and their settings, so version 3 needs no translating.
_LAST_TRANSLATED = 2


class Journal:
    """Opening a journal locks it. `recovered` then holds the records of the run that is resumed.

    `digests` are those of the book, the market and the scripts. `earlier` translates a journal of an earlier version.
    """

    def __init__(
        self,
        path: Path,
        digests: dict[str, Any],
        settings: dict[str, Any],
        resume: bool,
        earlier: EarlierJournal | None = None,
    ) -> None:
        self.path, self.recovered, self._earlier = path, [], earlier
        self._header = {"format": _FORMAT, "version": _VERSION, **digests, "settings": settings}
        self._file = _locked(path)
        try:
            self._start(resume)
        except BaseException:
            self.close()
            raise

    def append(self, record: bytes) -> None:
        self._write(_line(record))

    def close(self) -> None:
        with contextlib.suppress(OSError):  # It would only repeat the error of a write that failed.
            self._file.close()

    def discard(self) -> None:
        self.close()
        self.path.unlink(missing_ok=True)

    def _start(self, resume: bool) -> None:
        self._file.seek(0)
        first = self._file.readline()
        if not first.endswith(b"\n") and b'{"format": "jaxmc'.startswith(first[:17]):
            self._file.truncate(0)  # No run got as far as a whole header.
        elif resume:
            earlier = self._require_same(first)
            self._recover(len(first))
            return self._upgrade(earlier) if earlier else None
        else:
            kept = self._set_aside()
            advice = f"To finish that one instead, rename it to {self.path.name} and pass --resume"
            warnings.warn(f"starting afresh; an unfinished run's journal is now {kept}. {advice}", stacklevel=1)
        self._write(json.dumps(self._header).encode() + b"\n")

    def _set_aside(self) -> Path:
        self.close()
        kept = self.path.replace(kept_aside(self.path))
        self._file = _locked(self.path)
        return kept

    def _upgrade(self, earlier: EarlierJournal) -> None:
        """Rewrite the journal in today's version, with the results that still hold."""
        kept, self.recovered = self._set_aside(), earlier.records(self.recovered)
        self._write(json.dumps(self._header).encode() + b"\n" + b"".join(map(_line, self.recovered)))
        if earlier.is_recognised:
            kept.unlink()
        else:
            cause = "the book or the market has changed, or is read otherwise than by the release that began the run"
            warnings.warn(f"every trade is priced again, since {cause}. That journal is now {kept}", stacklevel=1)

    def _require_same(self, line: bytes) -> EarlierJournal | None:
        """Raise unless that header is of this job. Return its translator, if it needs one."""
        try:
            header = json.loads(line)
        except ValueError:
            header = None
        if not isinstance(header, dict) or header.get("format") != _FORMAT:
            cause = "is not a journal of jaxmc"
        elif header.get("version") not in range(1, _VERSION + 1):
            cause = f"has version {header.get('version')}, and this jaxmc reads versions 1 to {_VERSION}"
        elif (was := header.get("scripts")) != (now := self._header["scripts"]):
            changed = "belongs to other scripts, or these have changed"
            cause = changed if was and now else f"was written {'with' if was else 'without'} scripts"
        else:
            earlier = self._earlier if header["version"] <= _LAST_TRANSLATED else None
            if not (cause := self._difference(earlier.header(header) if earlier else header)):
                return earlier
        raise ValueError(f"Cannot resume: the journal {self.path} {cause}. To start afresh, leave out --resume")

    def _difference(self, header: dict[str, Any]) -> str | None:
        """Why that header is of another job, if it is."""
        if changes := [
            f"{name} was {was}, and is now {now}"
            for name, now in self._header["settings"].items()
            if (was := header.get("settings", {}).get(name)) != now
        ]:
            return f"was written under other settings: {'; '.join(changes)}"
        if (was := header.get("market")) != (now := self._header["market"]):
            if was and now:
                return "belongs to another market, or this one has changed"
            return f"was written {'with' if was else 'without'} a market"
        if header.get("book") != self._header["book"]:
            return "belongs to another book, or this one has changed"
        return None

    def _recover(self, sound: int) -> None:
        """Keep the lines up to the first that a kill or a full disk has torn."""
        for line in self._file:
            if line != _line(record := line[9:-1]):
                break
            self.recovered.append(record)
            sound += len(line)
        self._file.truncate(sound)

    def _write(self, line: bytes) -> None:
        try:
            self._file.write(line)
            self._file.flush()
            os.fsync(self._file.fileno())
        except OSError as error:
            raise OSError(error.errno, error.strerror, os.fspath(self.path)) from None


def kept_aside(journal: Path) -> Path:
    return journal.with_name(journal.name + ".old")


def _line(record: bytes) -> bytes:
    return b"%08x %s\n" % (zlib.crc32(record), record)


def _locked(path: Path) -> IO[bytes]:
    """The file, opened and locked. The system releases the lock when the process ends, even by a kill."""
    file = path.open("a+b")
    try:
        _lock(file)
    except (BlockingIOError, PermissionError):
        file.close()
        raise ValueError(f"Another run is writing {path}. Wait for it, or choose another output") from None
    except OSError:  # Some cluster file systems have no locks.
        pass
    return file


def _lock(file: IO[bytes]) -> None:
    if sys.platform == "win32":
        import msvcrt

        # Windows forbids reading what is locked, so this is one byte far beyond the end.
        file.seek((1 << 31) - 2)
        msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
    else:
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
