"""A progress bar that shows the answer so far, without slowing the runs much."""

import time
from collections.abc import Callable
from typing import Self

from tqdm.auto import tqdm

# Working out the answer may take about one part in this many of the time.
_TIME_SHARE = 8


class Progress:
    """Args:
    count: The number of finished runs.
    describe: The answer so far, or an empty string if there is none yet.
    """

    def __init__(
        self, total: int, count: Callable[[], int], describe: Callable[[], str], shown: bool
    ) -> None:
        self._bar = tqdm(total=total, initial=min(count(), total), unit="run", disable=not shown)
        self._count, self._describe, self._shown, self._due = count, describe, shown, 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None:
            self._due = 0.0
            self.update()
        self._bar.close()

    def update(self) -> None:
        if not self._shown:
            return
        self._bar.update(min(self._count(), self._bar.total) - self._bar.n)
        if (started := time.monotonic()) >= self._due:
            self._bar.set_postfix_str(self._describe())
            self._due = started + _TIME_SHARE * (time.monotonic() - started)
