"""Find a simulator's result in what it printed, however much that is."""

import io
import json
import re
from collections import deque
from collections.abc import Collection, Iterator
from typing import IO, Any, NamedTuple

MAX_CHARACTERS = 32 * 10**6
# Terminal colors, backspaces and a byte order mark may come before the result.
_INDENT = re.compile(r"(?:[ \t\b\ufeff]|\x1b\[[0-9;?]*[A-Za-z])*")
_OPENING = re.compile(r'\{\s*(?:"|$)')
_LIKE_JSON = re.compile(r'\{\s*"|\[')
_DECODER = json.JSONDecoder()


class OutputError(ValueError):
    """The output has no result, or more than one reading."""


class _Found(NamedTuple):
    value: Any
    starts_line: bool
    follows_progress: bool = False


class _Malformed(str):
    """A line of something that starts like JSON, and is not."""


def read_result(output: IO[bytes], outcomes: Collection[str]) -> dict[str, Any] | None:
    """The last JSON object with an outcome that is not part of another. Logs may be JSON too.

    One that follows other text on its line counts only if no other could be the result, and it
    ends the output or a progress bar.
    """
    result = other = malformed = None
    inline: deque[dict[str, Any]] = deque(maxlen=2)
    lines, is_final, has_a_rival = _Lines(output), False, False
    key = re.compile(f"(?:{'|'.join(re.escape(json.dumps(name)) for name in outcomes)})\\s*:")
    for value, starts_line, follows_progress in _values(lines):
        if isinstance(value, _Malformed) and key.search(value):
            malformed = value.strip()[:200]
        if isinstance(value, list) and len(value) == 1:
            value = value[0]
        if not isinstance(value, dict):
            continue
        if value.keys().isdisjoint(outcomes):
            other = value if starts_line else other
        elif not starts_line:
            inline.extend([] if value in inline else [value])
            is_final = follows_progress or lines.is_spent()
            has_a_rival = has_a_rival or (follows_progress and result not in (None, value))
        elif result is not None and (result.keys() - value.keys()) & set(outcomes):
            result, malformed = (
                value | {"printed earlier": result | {"printed earlier": None}},
                None,
            )
        else:
            result, malformed, has_a_rival = value, None, False
    if result is not None and malformed is not None:
        raise OutputError(f"Its last outcomes are not JSON: {malformed} Print them as JSON.")
    if has_a_rival or (result is None and inline and (len(inline) > 1 or not is_final)):
        raise OutputError(
            "Its logs end in outcomes too. Print the result last, on a line of its own."
        )
    return result or (inline[0] if inline else other)


class _Lines:
    """Lines that end at any kind of line end, and can be put back."""

    def __init__(self, output: IO[bytes]) -> None:
        output.flush()
        raw = io.FileIO(output.fileno(), closefd=False)
        raw.seek(0)
        self._text = io.TextIOWrapper(io.BufferedReader(raw), "utf-8", "replace", newline="")
        self._again: deque[str] = deque()

    def take(self) -> str:
        return self._again.popleft() if self._again else self._text.readline(2 * MAX_CHARACTERS)

    def is_spent(self) -> bool:
        """Whether only blank lines are left, which it skips."""
        while (line := self.take()) and not _INDENT.sub("", line).strip():
            pass
        self.put_back(line)
        return not line

    def put_back(self, text: str) -> None:
        self._again.extendleft(reversed(io.StringIO(text, newline="").readlines()))


def _values(lines: _Lines) -> Iterator[_Found]:
    """Each outermost JSON value that starts or ends a line."""
    invalid_at, redrawn = None, False
    while line := lines.take():
        follows_progress, redrawn = redrawn, line[-1] == "\r"
        if "{" not in line and "[" not in line and invalid_at is None:
            continue
        indent = _INDENT.match(line).end()  # type: ignore[union-attr]
        if invalid_at is not None and (indent > invalid_at or not line.strip()):
            yield _Found(_Malformed(line), False)  # A part of it must not pass for the whole.
            continue
        invalid_at, body = None, line[indent:].rstrip()
        starts_line = body.startswith(("{", "[{")) or body == "["
        if not starts_line and not (body.endswith(("{", "}")) and (found := _OPENING.search(line))):
            continue
        start = indent if starts_line else found.start()  # type: ignore[union-attr]
        try:
            yield _Found(_decode(line[start:], lines), starts_line, follows_progress)
        except json.JSONDecodeError as error:
            if starts_line or _LIKE_JSON.match(error.doc):
                is_open = sum(map(body.count, "{[")) > sum(map(body.count, "}]"))
                invalid_at = indent if is_open else None
                yield _Found(_Malformed(line if starts_line else ""), False)


def _decode(first: str, lines: _Lines) -> Any:
    """Decode the value that starts a text, with as many more lines as it needs."""
    text = first
    while True:
        try:
            value, end = _DECODER.raw_decode(text)
        except RecursionError:
            raise OutputError("Its JSON is nested too deeply.") from None
        except json.JSONDecodeError as error:
            cut_short = error.pos >= len(text.rstrip())
            if len(text) > MAX_CHARACTERS:
                raise OutputError(
                    f"Its JSON is over the limit of {MAX_CHARACTERS // 10**6} MB. Write large "
                    "arrays to a file, and print its name."
                ) from None
            # Doubling keeps the whole work linear in the length.
            more = io.StringIO(newline="")
            while cut_short and more.tell() < len(text) and more.write(lines.take()):
                pass
            if not more.tell():
                lines.put_back(text[len(first) :])
                raise
            text += more.getvalue()
        else:
            lines.put_back(text[end:])
            return value
