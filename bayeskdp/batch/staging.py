"""The hidden folder where a run's results are made, so that what a killed run leaves can be found and removed."""

import hashlib
import os
import re
import shutil
import socket
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_PREFIX = ".partial-batch-"  # then the machine, the process and a random part
_ABANDONED_AFTER_S = 86_400  # chosen: for a run on another machine, which cannot be asked whether it lives


@contextmanager
def staging_folder(folder: Path) -> Iterator[Path]:
    """A path for this run alone, made by the first write. On leaving, those of dead runs are removed too."""
    own = folder / f"{_PREFIX}{_this_process()}-{uuid.uuid4().hex[:12]}"
    try:
        yield own
    finally:
        shutil.rmtree(own, ignore_errors=True)
        for other in folder.glob(f"{_PREFIX}*"):
            with suppress(OSError):
                if _is_abandoned(other):
                    shutil.rmtree(other)


def is_of_this_process(staging: Path) -> bool:
    return staging.name.startswith(f"{_PREFIX}{_this_process()}-")


def _this_process() -> str:
    return f"{_this_machine()}-{os.getpid()}"


def _this_machine() -> str:
    """Containers may share a host name, but then each has its own numbering of processes."""
    numbering = ""
    with suppress(OSError):
        numbering = str(Path("/proc/self/ns/pid").readlink())
    return hashlib.sha256(f"{socket.gethostname()} {numbering}".encode()).hexdigest()[:12]


def _is_abandoned(staging: Path) -> bool:
    import psutil

    if owner := re.fullmatch(rf"{_PREFIX}{_this_machine()}-(\d+)-\w+", staging.name):
        return not psutil.pid_exists(int(owner[1]))
    return all(item.stat().st_mtime < time.time() - _ABANDONED_AFTER_S for item in (staging, *staging.rglob("*")))
