"""Writing a file whole or not at all."""

import os
import stat
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def written_whole(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path that replaces `path` only if the block succeeds.

    As with a plain write, a file keeps its permissions and its group, and a link stays a link.
    """
    target = Path(os.path.realpath(path))
    # The suffix stays last, because writers choose their format by it.
    temporary = target.with_name(f".{target.stem}.{uuid.uuid4().hex[:8]}{Path(path).suffix}")
    earlier = target.stat() if target.is_file() else None
    try:
        if earlier:
            temporary.touch(stat.S_IRUSR | stat.S_IWUSR)  # private while it is written
        yield temporary
        if earlier:
            with suppress(OSError, AttributeError):  # not every system or user can set a group
                os.chown(temporary, -1, earlier.st_gid)
            with suppress(PermissionError):  # some file systems have no permissions
                temporary.chmod(stat.S_IMODE(earlier.st_mode))
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)
