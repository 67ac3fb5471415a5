"""Read a curve from a cell of a runs file, or from the file that the cell names."""

import json
import re
from functools import lru_cache
from pathlib import Path
from typing import Any

from botorch_ptr.errors import InputError
from botorch_ptr.files import canonical
from botorch_ptr.sheets.encodings import decode
from botorch_ptr.sheets.sheet import read_bytes


def read_curve(text: str, runs_file: Path) -> Any:
    """The list in a cell such as `[1.5, 2]` or `runs.csv.data/7.json`. Other cells give None."""
    if (text := text.strip()).startswith(("[", "{")):
        return _parsed(text, "It")
    if not text.lower().endswith(".json"):
        return None
    path = canonical(runs_file).parent / text.replace("\\", "/")
    if "\0" in text or not path.is_file():
        raise InputError(f"There is no file {path}. Keep the curves' folder beside the runs file.")
    status = path.stat()
    return _stored(path, status.st_mtime_ns, status.st_size)


def is_attached(text: str) -> bool:
    """Whether a cell names a file that was written for it."""
    return re.search(r"\.data[/\\][0-9a-f]{16}\.json$", text.strip()) is not None


@lru_cache(maxsize=4096)
def _stored(path: Path, *version: int) -> Any:
    return _parsed(decode(read_bytes(path))[0], str(path))


def _parsed(text: str, source: str) -> Any:
    cause = ""
    try:
        if isinstance(curve := json.loads(text), list | dict):
            return curve
    except (ValueError, RecursionError) as error:
        cause = f" ({error})"
    raise InputError(f"{source} is not a JSON list{cause}. Write a curve as in [1.5, 2, 2.5].")
