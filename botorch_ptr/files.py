"""One name for each file, and writes after which a crash leaves the old content or the new."""

import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path


def canonical(path: str | os.PathLike[str]) -> Path:
    """The same name for a file through all of its links, so that it has one lock."""
    resolved = Path(path).expanduser().resolve()
    with suppress(OSError, ValueError):
        if resolved.is_file() and (status := resolved.stat()).st_nlink > 1:
            # No hard link is the original, so the first one that is used on this machine counts.
            note = Path(tempfile.gettempdir(), f"botorch-ptr-{status.st_dev}-{status.st_ino}")
            with suppress(FileExistsError), tempfile.NamedTemporaryFile(dir=note.parent) as draft:
                draft.write(os.fsencode(resolved))
                draft.flush()
                os.link(draft.name, note)
            if (first := Path(os.fsdecode(note.read_bytes()))).exists() and first.samefile(
                resolved
            ):
                return first
            note.unlink()
            return canonical(resolved)
    return resolved


def replace_file(
    path: Path, content: bytes, still_wanted: Callable[[], bool] = lambda: True
) -> bool:
    """Write `content` to disk under `path` in one step, keeping its permissions and its links.

    Args:
        still_wanted: Asked at the last moment. Its answer is returned.
    """
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        _write(draft, "xb", content)
        if not still_wanted():
            return False
        with suppress(FileNotFoundError):
            shutil.copymode(path, draft)
        if path.exists() and path.stat().st_nlink > 1:
            # Renaming would part hard links. If this write is torn, the whole content is left.
            whole = draft.rename(draft.with_suffix(".whole"))
            _write(path, "r+b", content)
            whole.unlink()
        else:
            os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)
    sync_folder(path.parent)
    return True


def sync(descriptor: int) -> None:
    """Put an open file on the drive itself."""
    os.fsync(descriptor)
    if sys.platform == "darwin":  # There, fsync stops at the drive's cache.
        import fcntl

        with suppress(OSError):  # Network file systems refuse it.
            fcntl.fcntl(descriptor, fcntl.F_FULLFSYNC)


def sync_folder(folder: Path) -> None:
    """Make a new or removed name durable, where the system can."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            sync(descriptor)
        finally:
            os.close(descriptor)


def _write(path: Path, mode: str, content: bytes) -> None:
    with path.open(mode) as file:
        file.write(content)
        file.truncate()
        sync(file.fileno())
