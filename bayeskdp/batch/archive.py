"""From files and folders to jobs: which scans there are, where each result goes, and which are there already.

Each result carries its own record, so the two appear in one atomic step and no ledger can fall out of step.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from bayeskdp.batch.jobs import RECORD, Job
from bayeskdp.io.detect import is_zarr_store
from bayeskdp.io.layout import as_text
from bayeskdp.io.scans import group_scans

MARK = ".bayeskdp"  # before the suffix of every result, so that no batch takes one for an input
SUFFIXES = {"cfradial2": ".nc", "cfradial1": ".nc", "fm301": ".nc", "odim": ".h5", "zarr": ".zarr"}

_SAMPLE_BYTES = 65_536  # at each end of a file: reaches past the headers into the measurements
_LONGEST_NAME = 220  # bytes; with the additions it stays within the usual limit of 255


def find_files(given: Iterable[Path], excluded: Iterable[Path]) -> tuple[dict[Path, Path], dict[Path, str]]:
    """Each file once, with its folder relative to the one searched; and what could not be reached, with the reason."""
    files: dict[Path, Path] = {}
    unreadable: dict[Path, str] = {}
    seen = {os.path.realpath(path) for path in excluded}

    def visit(path: Path, place: Path, top: bool) -> None:
        real = os.path.realpath(path)
        if real in seen or path.stem.endswith(MARK):
            return
        seen.add(real)  # links may repeat a file, or loop
        try:
            path.stat()
            if path.is_dir() and not is_zarr_store(path):
                for child in sorted(path.iterdir()):
                    if not child.name.startswith("."):
                        visit(child, place if top else place / path.name, top=False)
            else:
                files[path] = place
        except OSError as error:
            unreadable[path] = f"{path}: {(error.strerror or str(error)).lower()}"

    for path in sorted(path.absolute() for path in given):
        visit(path, Path(), top=True)
    return files, unreadable


def plan_jobs(
    files: Mapping[Path, Path],
    folder: Path,
    format: str,
    recipe: Mapping[str, Any],
    progress: Callable[[str, float], None],
) -> Iterator[Job]:
    """One job a scan. ``files`` is from `find_files`."""

    def counted() -> Iterator[Path]:
        for done, path in enumerate(files):
            progress("Finding scans", done / len(files))
            yield path

    scans, settings = group_scans(counted()), _digest([recipe, format])
    claimed: set[str] = set()
    for done, scan in enumerate(scans):
        progress("Looking for finished scans", done / len(scans))
        contents = [_content_key(path) for path in scan]
        # A result belongs to the same path with new content, and to the same content in an archive that has moved.
        keys = [*map(_path_key, scan), *contents]
        state = _digest([settings, contents, [_last_change(path) for path in scan]])
        names = [name for path in scan for name in _names(path, folder / files[path], SUFFIXES[format])]
        output, earlier = _choose(names, set(keys), claimed)
        claimed.add(str(output).casefold())
        record = json.dumps({"source": keys, "state": state})
        is_done = earlier.get("state") == state
        yield Job(tuple(scan), output, format, record, is_done, replaces=not is_done and os.path.lexists(output))


def _names(path: Path, folder: Path, suffix: str) -> tuple[Path, Path]:
    """The plain name of a file's result, and one that no other file can have."""
    name = os.fsencode(path.name)[:_LONGEST_NAME].decode(errors="ignore")
    return folder / f"{name}{MARK}{suffix}", folder / f"{name}.{_path_key(path)}{MARK}{suffix}"


def _choose(names: list[Path], keys: set[str], claimed: set[str]) -> tuple[Path, dict[str, Any]]:
    """The name that this scan's result has had before, with its record; else the first that no other scan has."""
    records = {name: _read_record(name) for name in names if str(name).casefold() not in claimed}
    for name, record in reversed(records.items()):
        if keys.intersection(record.get("source", ())):
            return name, record
    return next((name for name, record in records.items() if not record), names[1]), {}


def _read_record(output: Path) -> dict[str, Any]:
    """Empty for a result that is missing or damaged."""
    import h5py

    try:
        if output.is_dir():
            return dict(json.loads(json.loads((output / "zarr.json").read_bytes())["attributes"][RECORD]))
        with h5py.File(output, "r", locking=False) as file:
            return dict(json.loads(as_text((file if RECORD in file.attrs else file["how"]).attrs[RECORD])))
    except (OSError, KeyError, TypeError, ValueError):
        return {}


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True, default=str).encode()).hexdigest()[:12]


def _path_key(path: Path) -> str:
    return _digest(os.path.realpath(path))


def _content_key(path: Path) -> str:
    """Tells scans apart without reading the whole archive."""
    try:
        if not path.is_file():
            return _path_key(path)
        with path.open("rb") as file:
            size, sample = os.fstat(file.fileno()).st_size, hashlib.sha256(file.read(_SAMPLE_BYTES))
            file.seek(max(size - _SAMPLE_BYTES, 0))
            sample.update(file.read(_SAMPLE_BYTES))
        return _digest([path.name, size, sample.hexdigest()])
    except OSError:  # the worker reports the cause
        return _path_key(path)


def _last_change(path: Path) -> int:
    try:
        return max(item.stat().st_mtime_ns for item in (path, *(path.rglob("*") if path.is_dir() else ())))
    except OSError:
        return 0
