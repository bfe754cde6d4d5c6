"""Writing a file whole or not at all."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from fastqbd.errors import ModelError


def check_destination(path: Path) -> None:
    """Raise a `ModelError` now if `path` could not be written after the work is done."""
    if path.exists() and not path.is_file():
        raise ModelError(f"cannot write {path}: it is {'a folder' if path.is_dir() else 'not an ordinary file'}")
    if not path.parent.is_dir():
        raise ModelError(f"cannot write {path}: there is no folder {path.parent}")
    if not os.access(path.parent, os.W_OK):
        raise ModelError(f"cannot write {path}: the folder is not writable")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` only if the block ends without an error."""
    check_destination(path)
    path = path.resolve()
    partial = path.with_name(f".{path.name[:100]}.{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
