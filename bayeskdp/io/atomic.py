"""Write so that a reader sees the old output or the whole new one, and an input is never lost."""

import os
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayeskdp.core.errors import InputError
from bayeskdp.io.detect import is_zarr_store
from bayeskdp.io.layout import as_text

PathLike = str | os.PathLike[str]


def check_output(path: PathLike, inputs: Iterable[PathLike] = ()) -> None:
    """Raise InputError if writing to the path would harm an input or a folder, or cannot succeed. Creates nothing."""
    path = Path(path).expanduser()
    try:
        target = Path(os.path.realpath(path))
        for source in (Path(os.path.realpath(Path(item).expanduser())) for item in inputs):
            nested = target.is_relative_to(source) or source.is_relative_to(target)
            if target == source or (target.exists() and source.exists() and target.samefile(source)):
                raise InputError(f"{path}: is an input, and is never overwritten; choose another output")
            if nested and (is_zarr_store(source) or is_zarr_store(target)):
                raise InputError(f"{path}: writing here would change the input {source.name}; choose another output")
        if target.is_dir():
            if not is_zarr_store(target):
                raise InputError(f"{path}: is a directory; name a file to write")
        elif target.exists() and not target.is_file():
            raise InputError(f"{path}: is not a regular file")
        folder = next(parent for parent in target.parents if parent.exists())
        if not folder.is_dir():
            raise InputError(f"{path}: cannot be written, since {folder.name} is not a directory")
        if not os.access(folder, os.W_OK | os.X_OK):
            raise InputError(f"{path}: cannot be written: permission denied")
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a free path beside ``path``, with its suffix, and move the file or directory made there into place.

    If the block raises, nothing is left behind and an existing output is untouched. Missing parent folders are
    made. A symbolic link is written through. The only directory that is ever replaced is a Zarr store.
    """
    check_output(path)
    target = Path(os.path.realpath(Path(path).expanduser()))
    temporary = None
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = _free_sibling(target)
        yield temporary
        _replace(temporary, target)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror or error}") from error
    finally:
        if temporary is not None:
            _remove(temporary)


def under_unicode_name(path: Path, folder: Path) -> Path:
    """The path, or a link to it in the folder where netCDF4 could not take it: it needs UTF-8, and not Latin-1."""
    with suppress(UnicodeEncodeError):
        str(path.absolute()).encode()
        return path
    (link := folder / "link" / as_text(path.name)).parent.mkdir()
    link.symlink_to(path.absolute())
    return link


def _free_sibling(target: Path) -> Path:
    """A hidden name that no other writer has. The file is made anew by the writer, with the usual permissions."""
    handle, name = tempfile.mkstemp(prefix=".partial-", suffix=target.suffix, dir=target.parent)
    os.close(handle)
    Path(name).unlink()
    return Path(name)


def _replace(new: Path, target: Path) -> None:
    if not target.exists() or not (new.is_dir() or target.is_dir()):
        new.replace(target)
        return
    # No portable call swaps directories, so the old output steps aside for an instant.
    old = target.rename(_free_sibling(target))
    try:
        new.rename(target)
    except BaseException:
        old.rename(target)
        raise
    _remove(old)


def _remove(path: Path) -> None:
    with suppress(OSError):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink()
