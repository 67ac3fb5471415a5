"""A file of observed conditions, as columns of values."""

from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from botorch_ptr.errors import InputError, nearest_hint, warn
from botorch_ptr.sheets import encodings
from botorch_ptr.sheets.schema import Schema, fold
from botorch_ptr.sheets.sheet import Options, read_bytes
from botorch_ptr.sheets.table import Table


def read_observations(
    path: Path,
    numeric: Sequence[str],
    labels: Mapping[str, Collection[str] | None],
    options: Options,
) -> dict[str, list[float | str]]:
    """Read some columns of numbers, and some of labels that are declared or may be any."""
    names = [*numeric, *labels]
    table = Table(path, read_bytes(path), Schema(names, labels), options)
    if table.doubt is not None and len({len(line.row) for line in table.records.values()}) > 1:
        raise InputError(f"{path}, {table.doubt} If not, add .0 to the numbers before it.")
    columns: dict[str, list[float | str]] = {name: [] for name in names}
    for position, line in table.records.items():
        for name, values in columns.items():
            with table.about_cell(position, name):
                if (cell := line.cells.get(name)) is None:
                    raise InputError("It is empty. Fill it, or remove the row.")
                is_label = name in labels
                values.append(
                    _label(table.text(cell), labels[name]) if is_label else table.number(name, cell)
                )
    for notice in [*table.notices, *filter(None, [table.doubt])]:
        warn(f"{path}: {notice}")
    for name in (name for name, declared in labels.items() if declared is None):
        _warn_of_doubtful_labels(table, name, list(dict.fromkeys(map(str, columns[name]))))
    return columns


def _label(text: str, declared: Collection[str] | None) -> str:
    if declared is None or text.strip() in declared:
        return text.strip()
    if len(matches := [label for label in declared if fold(label) == fold(text)]) != 1:
        raise InputError(f"{text!r} is not a declared label. {nearest_hint(text, declared)}")
    return matches[0]


def _warn_of_doubtful_labels(table: Table, name: str, labels: Sequence[str]) -> None:
    first: dict[str, str] = {}
    for label in labels:
        if (other := first.setdefault(fold(label), label)) != label:
            warn(
                f"{table.path}: {other!r} and {label!r} count as two labels of {name!r}. Declare "
                f'the ones that you mean, as in categories = {{ "{name}" = ["{other}", ...] }}.'
            )
    foreign = next((label for label in labels if not label.isascii()), None)
    if foreign and getattr(table.sheet, "encoding_is_guess", False):
        warn(
            f"{table.path} is not UTF-8, and was read as Windows-1252. If {foreign!r} is garbled: "
            f"{encodings.ADVICE}"
        )
