"""Progress with the answer so far: a bar on a screen, and a few plain lines in a log."""

import sys
import time
from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple, Self

from tqdm.auto import tqdm

from botorch_ptr.errors import InputError

# Working out the answer may take about one part in this many of the time.
_TIME_SHARE = 8
_LINES = 5


def is_interactive() -> bool:
    """Whether a bar can redraw itself, as in a terminal or a notebook."""
    return "ipykernel" in type(sys.stderr).__module__ or getattr(sys.stderr, "isatty", bool)()


class Gauge(NamedTuple):
    """The size of a job, how much of it is done, and in what that is counted."""

    total: float
    done: Callable[[], float]
    unit: str = "runs"


class Progress:
    """Args:
    describe: The answer so far, or an empty string if there is none yet.
    """

    def __init__(self, gauge: Gauge, describe: Callable[[], str], shown: bool) -> None:
        total, count, self._unit = gauge
        self._count, self._describe, self._shown = count, describe, shown
        self._total, self._first = total, min(count(), total) if shown else 0
        self._done, self._due, self._lines = self._first, 0.0, 0.0
        hidden = not (shown and is_interactive())
        self._bar = tqdm(
            total=total,
            initial=self._first,
            disable=hidden,
            unit="run" if self._unit == "runs" else " spent",
            unit_scale=self._unit != "runs",
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        try:
            if kind is None and self._shown:
                self._done, self._due = min(self._count(), self._total), 0.0
                self._show()
        finally:
            self._bar.close()

    def update(self) -> None:
        if not self._shown or (done := min(self._count(), self._total)) == self._done:
            return
        self._done = done
        lines = _LINES * (done - self._first) // (self._total - self._first or 1)
        if not self._bar.disable or self._lines < lines < _LINES:
            self._lines = lines
            self._show()

    def _show(self) -> None:
        if not self._bar.disable:
            self._bar.update(self._done - self._bar.n)
        answer = ""
        if (started := time.monotonic()) >= self._due:
            with suppress(InputError):  # The runs go on, even if they cannot be modelled.
                answer = self._describe()
            self._due = started + _TIME_SHARE * (time.monotonic() - started)
        if self._bar.disable:
            share = f"{self._done:.7g}/{self._total:.7g} {self._unit}"
            print(f"{share}{answer and ', '}{answer}", file=sys.stderr)
        elif answer:
            self._bar.set_postfix_str(answer)
