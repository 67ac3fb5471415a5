"""The words that head a summary row, and the check of its numbers."""

import re
from collections.abc import Callable, Mapping, Sequence
from decimal import Decimal
from functools import lru_cache, partial
from typing import Any

import numpy as np

from botorch_ptr.sheets.schema import fold

_WORDS = {
    "sum": "total totals subtotal sum sums σ summe gesamt somme totale totaal suma soma summa "
    "razem итого всего сумма 合计 总计 合計 합계",
    "mean": "mean means average averages avg ø mittel mittelwert durchschnitt moyenne promedio "
    "media média gemiddelde среднее 平均 平均值 평균",
    "median": "median médiane mediana",
    "deviation": "std sd stdev stddev deviation standardabweichung stabw",
    "error": "sem se stderr",
    "relative deviation": "rsd cv",
    "range": "range",
    "variance": "variance var",
    "least": "min minimum",
    "most": "max maximum",
    "count": "count n anzahl",
}
_NAMED = {word: name for name, words in _WORDS.items() for word in words.split()}
_FILLERS = {
    "grand",
    "overall",
    "sub",
    "all",
    "of",
    "column",
    "standard",
    "dev",
    "st",
    "value",
    "runs",
}
_STATISTICS: dict[str, Sequence[Callable[[Any], Any]]] = {
    "sum": [np.sum],
    "mean": [np.mean],
    "median": [np.median],
    "deviation": [np.std, partial(np.std, ddof=1)],
    "error": [lambda values: np.std(values, ddof=1) / np.sqrt(len(values))],
    "relative deviation": [lambda values: 100 * np.std(values, ddof=1) / (np.mean(values) or 1)],
    "range": [np.ptp],
    "variance": [np.var, partial(np.var, ddof=1)],
    "least": [np.min],
    "most": [np.max],
    "count": [len],
}
# A run may well be called "max". Hardly any is called "total".
CENTRAL = {"sum", "mean", "median"}
# These are also regions and the like, so they count only below another summary.
SECONDARY = {"error", "relative deviation", "range"}
# A long word may be part of a compound. "Media" is an English word too.
_STEMS = [word for word, name in _NAMED.items() if name in CENTRAL and word != "media"]
_HINT = re.compile("|".join(word if len(word) > 5 else rf"\b{word}\b" for word in _STEMS))


@lru_cache(maxsize=2**12)
def statistics_named(text: str) -> frozenset[str]:
    """The statistics that a label such as "Grand total:" or "Mean (n = 5)" stands for."""
    bare = re.sub(r"\(.*\)", "", fold(text[:60]))
    words = set(re.findall(r"[^\W\d]+", bare)) - _FILLERS
    # "Total 2024" is one, and "Max 2" or "Media 3" is a name.
    is_a_name = re.search(r"\d", bare) and words.isdisjoint(_STEMS)
    return frozenset(
        map(_NAMED.__getitem__, words if words <= _NAMED.keys() and not is_a_name else ())
    )


def statistics_hinted(text: str) -> set[str]:
    """The central ones that a label such as "Average of 3 samples" or "Gesamtmittel" mentions."""
    return {_NAMED[found[0]] for found in _HINT.finditer(fold(text[:60]))}


def agreement(
    numbers: Mapping[int, float],
    above: Sequence[Mapping[int, float]],
    statistics: Any = _STATISTICS,
) -> float:
    """The largest share of a row's numbers that one statistic of the rows `above` gives."""
    columns = {i: [row[i] for row in above if i in row] for i in numbers}

    def share(statistic: Callable[[Any], Any]) -> float:
        enough = (i for i, values in columns.items() if len(values) > 1)
        return sum(shows(numbers[i], statistic(columns[i])) for i in enough) / len(numbers)

    return max((share(f) for name in statistics for f in _STATISTICS[name] if numbers), default=0)


def shows(shown: float, exact: float) -> bool:
    """Whether a number is another one, rounded to its own last digit."""
    if not np.isfinite(shown):
        return False
    unit = 10.0 ** min(int(Decimal(repr(float(shown))).normalize().as_tuple().exponent), 0)
    return bool(abs(shown - exact) <= 0.5000001 * unit + 1e-12 * abs(exact))
