"""A limit on the time that a worker spends on one scan."""

import faulthandler
import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayeskdp.batch.staging import is_of_this_process
from bayeskdp.core.errors import InputError


@contextmanager
def limited(seconds: float | None, staging: Path, output: Path) -> Iterator[None]:
    """End the worker's process if the block takes longer, which is the only way to stop a library that hangs.

    The job then comes to another worker, which finds the note that this one left, and raises InputError.
    """
    if seconds is None or is_of_this_process(staging):  # a worker that is a thread of the caller must not end it
        yield
        return
    note = staging / f"{hashlib.sha256(os.fsencode(output)).hexdigest()}.late"
    if note.exists() and note.stat().st_size:
        raise InputError(f"stopped at the time limit of {seconds:g} s, which --time-limit changes")
    staging.mkdir(parents=True, exist_ok=True)
    with note.open("ab") as file:
        # Unlike a Python thread, this one runs even while a library holds the interpreter's lock.
        faulthandler.dump_traceback_later(seconds, exit=True, file=file)
        try:
            yield
        finally:
            faulthandler.cancel_dump_traceback_later()
    note.unlink(missing_ok=True)
