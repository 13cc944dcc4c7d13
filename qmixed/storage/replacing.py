"""Write a file so that a failure leaves any earlier one whole."""

from __future__ import annotations

import errno
import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from qmixed.exceptions import StorageError


def _take_over_access(draft: Path, earlier: os.stat_result) -> None:
    """Give the draft the earlier file's owner, group and mode, as far as this user may."""
    if hasattr(os, "chown"):
        for owner in (earlier.st_uid, -1):
            with suppress(PermissionError):
                os.chown(draft, owner, earlier.st_gid)
                break
    draft.chmod(stat.S_IMODE(earlier.st_mode))


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Yield a draft that is renamed over the file. As `open` does, it follows a symbolic link."""
    target = Path(os.path.realpath(path))
    if not target.parent.is_dir() or target.is_dir():
        raise StorageError(
            f"`path` must name a file in a folder that exists, and is {str(path)!r}."
        )
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        earlier = target.stat() if target.exists() else None
        if earlier and not os.access(target, os.W_OK):
            raise OSError(errno.EACCES, os.strerror(errno.EACCES))
        # The rows of a private file must not be readable while they are written, either.
        mode = 0o600 if earlier else 0o666
        with open(draft, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if earlier:
            _take_over_access(draft, earlier)
        os.replace(draft, target)
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, error.strerror, str(path)) from None
    finally:
        with suppress(OSError):
            draft.unlink()
