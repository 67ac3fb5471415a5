"""The columns that a table should have, and the headers and words that stand for them."""

import re
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.sheets.sheet import Cell, is_blank

# A spreadsheet would run such text as a formula. An apostrophe before it keeps it text.
FORMULA = re.compile(r"'*[=+\-@\t\r]")
_BRACKETS = re.compile(r"\s*(?:\(([^()]*)\)|\[([^\[\]]*)\])\s*$")
# In brackets after a name, these make another quantity of it, where anything else is a unit.
# "±0.1 mm" is a tolerance, and "Ci" the curie.
_SPREAD = re.compile(
    r"(?i:std|stdev|std dev|stddev|sd|se|sem|err|error|uncertainty|variance)|CI|ci|±(?!\s*[\d.]).*"
)
_SIGNED = 2


@lru_cache(maxsize=2**14)
def fold(text: str) -> str:
    """Text without differences of case, spacing or Unicode form."""
    visible = "".join(
        c for c in unicodedata.normalize("NFKC", text) if unicodedata.category(c) != "Cf"
    )
    return " ".join(visible.casefold().replace("_", " ").split())


def unescape(text: str) -> str:
    """Take off the apostrophe that kept text from being run as a formula."""
    return text[1:] if text.startswith("'") and FORMULA.match(text) else text


@dataclass(frozen=True)
class Schema:
    """Attributes:
    inputs: The columns that make a record.
    labels: Those of them that hold labels, each with its declared ones, or None for any.
    results: Columns that it must have too, but whose cells may be empty or one of `words`.
    optional: Columns that it may have. Any others are kept, and not read.
    vouching: Those of them in which any entry shows that a row is a record.
    """

    inputs: Sequence[str]
    labels: Mapping[str, Collection[str] | None] = field(default_factory=dict)
    results: Sequence[str] = ()
    words: Collection[str] = ()
    optional: Sequence[str] = ()
    vouching: Collection[str] = ()

    @cached_property
    def required(self) -> list[str]:
        return [*self.inputs, *self.results]

    @cached_property
    def spellings(self) -> list[str]:
        """The declared names and labels, which reveal a file's encoding."""
        return [*self.required, *(text for own in self.labels.values() for text in own or ())]

    def declares(self, name: str, text: str) -> bool:
        return fold(unescape(text)) in self._folded_labels.get(name, ())

    def name_of(self, cell: Cell) -> str | None:
        """The known name that a header cell stands for."""
        return self._ranked_name(cell)[1] if isinstance(cell, str) else None

    def likeness(self, row: Sequence[Cell]) -> int:
        """The number of required names in a row."""
        return len(set(map(self.name_of, row)).intersection(self.required))

    def match(self, header: Sequence[Cell]) -> dict[str, int]:
        """The position of each name. A bare name wins over one with something in brackets."""
        titles = [self._ranked_name(c) if isinstance(c, str) else (0, None) for c in header]
        columns: dict[str, int] = {}
        for position, (rank, name) in sorted(enumerate(titles), key=lambda item: item[1][0]):
            # Only a header's first cell starts with a comment sign. "% yield" is another quantity.
            if name is None or (rank >= _SIGNED and not all(map(is_blank, header[:position]))):
                continue
            if titles[first := columns.setdefault(name, position)][0] == rank and first != position:
                raise InputError(
                    f"has the columns {first + 1} and {position + 1}, which both stand for "
                    f"{name!r}. Rename or remove one."
                )
        # A result that differs from another title in case alone was stored under a longer one.
        for name in self.results:
            if name not in header and (title := f"reported {name}") in header:
                columns[name] = header.index(title)
        for name in (name for name in self.required if name not in columns):
            taken = columns.values()
            others = [c for i, c in enumerate(header) if not is_blank(c) and i not in taken]
            hint = nearest_hint(name, others).replace("Use one of", "Its other columns are")
            raise InputError(f"has no column {name!r}. Add it.{f' {hint}' if others else ''}")
        return columns

    def _ranked_name(self, cell: str) -> tuple[int, str | None]:
        title = unescape(cell)
        forms = [(0, title), (0, title.strip()), (_SIGNED, bare := title.lstrip("#% "))]
        found = _BRACKETS.search(title)
        if found and not _SPREAD.fullmatch((found[1] or found[2] or "").strip().replace("_", " ")):
            forms.insert(2, (1, _BRACKETS.sub("", title).strip()))
            forms.append((_SIGNED + 1, _BRACKETS.sub("", bare).strip()))
        for rank, form in forms:
            matches = self._folded_names.get(fold(form), [])
            if form in matches or len(matches) == 1:
                return rank, form if form in matches else matches[0]
        return 0, None

    @cached_property
    def _folded_names(self) -> dict[str, list[str]]:
        folded: dict[str, list[str]] = {}
        for name in [*self.required, *self.optional]:
            folded.setdefault(fold(name), []).append(name)
        return folded

    @cached_property
    def _folded_labels(self) -> dict[str, set[str]]:
        return {name: set(map(fold, own or ())) for name, own in self.labels.items()}
