"""The encoding of a text file."""

import codecs
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

from botorch_ptr.errors import InputError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
]
# What Excel writes around the world. Any but the first must be confirmed by a declared word.
_CODE_PAGES = ["cp1252", "cp1251", "cp1250", "cp1253", "cp1254", "cp932", "gbk", "cp949", "cp950"]
ADVICE = 'Save it as UTF-8, or state its encoding in the problem file, as in encoding = "cp1251".'


class Decoded(NamedTuple):
    """`is_guess` says that nothing confirms the encoding."""

    text: str
    encoding: str
    byte_order_mark: bytes = b""
    is_guess: bool = False


def decode(content: bytes, stated: str | None = None, spellings: Sequence[str] = ()) -> Decoded:
    """Decode by a byte order mark, a stated encoding, or the `spellings` that should occur."""
    mark, encodings = b"", list(dict.fromkeys([stated or "utf-8", "utf-8"]))
    if stated and not content.isascii():
        encodings.reverse()  # Text in a code page is hardly ever valid UTF-8 too.
    for known, encoding in _MARKS:
        if content.startswith(known):
            mark, encodings = known, [encoding]
            break
    if not mark and b"\0" in (head := content[:400]):
        encodings = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in encodings:
        if (text := _attempt(content[len(mark) :], encoding)) is not None:
            return Decoded(text, encoding, mark)
    words = [word.casefold() for word in spellings if not word.isascii()]
    best, most = None, -1
    for encoding in [] if mark or stated else _CODE_PAGES[: None if words else 1]:
        if (text := _attempt(content, encoding)) is not None:
            folded = text.casefold()
            found = sum(word in folded for word in words)
            if found > most and (found or encoding == _CODE_PAGES[0]):
                best, most = Decoded(text, encoding, is_guess=not found), found
    if best is None:
        raise InputError(f"It is not text in {stated or 'UTF-8, UTF-16 or Windows-1252'}. {ADVICE}")
    return best


def _attempt(content: bytes, encoding: str) -> str | None:
    with suppress(UnicodeDecodeError):
        return None if "\0" in (text := content.decode(encoding)) else text
    return None
