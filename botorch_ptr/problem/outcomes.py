"""What users say about their outcomes: kinds, real scatter, codes, and what they depend on."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

from botorch_ptr.checks import as_number
from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.kinds import KINDS, Binary, Kind, as_kind
from botorch_ptr.specs import Spec

MEANINGS = ("broken", "failed", "missing")
_VERDICTS = {"pass": True, "fail": False}
# "failed" may mean a crash. Taking "passed" without it would leave only the passes in the model.
_PAST_VERDICTS = {"passed": True, "failed": False}
_TRUTHS = {"true": 1.0, "false": 0.0}
VERDICT_WORDS = (*_VERDICTS, *_PAST_VERDICTS, *_TRUTHS)


@dataclass(frozen=True)
class Declarations:
    """A study's arguments of these names, checked."""

    kinds: Mapping[str, Kind] = field(default_factory=dict)
    scatter: Sequence[str] = ()
    codes: Mapping[str, Mapping[float, str]] = field(default_factory=dict)
    depends: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def require_outcomes(
        self, outcomes: Collection[str], reported: Collection[str], any_codes: bool
    ) -> None:
        """With `any_codes`, a function may read outcomes whose names are not known."""
        for argument, names in vars(self).items():
            known = {*outcomes, *(reported if argument in ("codes", "depends") else ())}
            known.update(names if any_codes and argument == "codes" else ())
            for name in (name for name in names if name not in known):
                hint = nearest_hint(name, outcomes)
                raise InputError(
                    f"{argument} names {name!r}, which has no spec, or is computed and not "
                    f"modelled. {hint}"
                )

    def only(self, outcomes: Collection[str], reported: Collection[str]) -> "Declarations":
        return Declarations(
            {name: kind for name, kind in self.kinds.items() if name in outcomes},
            [name for name in self.scatter if name in outcomes],
            {name: codes for name, codes in self.codes.items() if name in {*outcomes, *reported}},
            {name: own for name, own in self.depends.items() if name in {*outcomes, *reported}},
        )

    def revised(
        self, kinds: Any, scatter: Sequence[str] | None, codes: Any, depends: Any
    ) -> "Declarations":
        """Replace the list of `scatter`, and the others by name. None drops an entry."""
        new = read_declarations(kinds, self.scatter if scatter is None else scatter, codes, depends)
        return Declarations(
            {n: kind for n, kind in self.kinds.items() if n not in (kinds or {})} | dict(new.kinds),
            new.scatter,
            {n: own for n, own in self.codes.items() if n not in (codes or {})} | dict(new.codes),
            {n: own for n, own in self.depends.items() if n not in (depends or {})}
            | dict(new.depends),
        )

    def check(self, name: str, value: Any) -> None:
        """Refuse a number that the outcome's kind rules out."""
        codes = self.codes.get(name, {})
        if name in self.kinds and isinstance(value, float) and value not in codes:
            with about(f"The outcome {name!r}"):
                self.kinds[name].require(value)

    def describe(self) -> dict[str, Any]:
        """The sections of a stored question, without the empty ones."""
        names = {kind: name for name, kind in KINDS.items()}
        kinds = {
            name: {"kind": names[type(kind)]}
            | {k: v for k, v in vars(kind).items() if v is not None}
            for name, kind in self.kinds.items()
        }
        codes = {name: {repr(c): m for c, m in own.items()} for name, own in self.codes.items()}
        sections = {"kinds": kinds, "scatter": list(self.scatter), "codes": codes}
        sections["depends"] = {name: list(own) for name, own in self.depends.items()}
        return {name: section for name, section in sections.items() if section}


def read_declarations(kinds: Any, scatter: Sequence[str], codes: Any, depends: Any) -> Declarations:
    """Read the arguments of a study, or the sections of a file."""

    def each(argument: str, given: Any, read: Any) -> dict[str, Any]:
        if not isinstance(given := {} if given is None else given, Mapping):
            raise InputError(f"{argument} must be a dict by outcome, not {given!r}.")
        checked: dict[str, Any] = {}
        for name, entry in given.items():
            with about(f"{argument}.{name}"):
                checked |= {} if entry is None else {name: read(entry)}
        return checked

    return Declarations(
        each("kinds", kinds, _kind),
        scatter,
        each("codes", codes, _codes),
        each("depends", depends, _inputs),
    )


def verdict_value(text: str, spec: Spec | None, kind: Kind | None) -> float | None:
    """The number for "true" or "false", or the one of 0 and 1 that "pass" or "fail" describes."""
    word = text.strip().casefold()
    verdicts = _VERDICTS | (_PAST_VERDICTS if isinstance(kind, Binary) else {})
    if word not in verdicts or spec is None:
        return _TRUTHS.get(word)
    levels = (kind if isinstance(kind, Binary) else Binary()).extent
    fitting = [level for level in levels if spec.passes(level) == verdicts[word]]
    return fitting[0] if len(fitting) == 1 else None


def _kind(entry: Any) -> Kind:
    entry = {"kind": entry} if isinstance(entry, str) else entry
    if not isinstance(entry, Mapping):
        return as_kind(entry)
    if (name := entry.get("kind")) not in list(KINDS):
        raise InputError(f"{name!r} is not a kind. {nearest_hint(name, KINDS)}")
    known = ["kind", *(item.name for item in fields(KINDS[str(name)]))]
    for key in entry.keys() - known:
        raise InputError(f"{key!r} is not a key of the kind {name}. {nearest_hint(key, known)}")
    return KINDS[str(name)](**{key: value for key, value in entry.items() if key != "kind"})


def _inputs(entry: Any) -> list[str]:
    names = [entry] if isinstance(entry, str) else entry
    if not names or not isinstance(names, list | tuple | set) or {*map(type, names)} != {str}:
        raise InputError(f"List the names of the variables that it depends on, not {entry!r}.")
    return sorted(names) if isinstance(names, set) else list(names)


def _codes(entry: Any) -> dict[float, str]:
    if not isinstance(entry, Mapping) or any(meaning not in MEANINGS for meaning in entry.values()):
        raise InputError(f'Map each code to one of {MEANINGS}, as in {{-1: "broken"}}.')
    return {_code(code): meaning for code, meaning in entry.items()}


def _code(code: Any) -> float:
    try:  # The keys of a file's tables are text.
        number = float(code) if isinstance(code, str) else code
    except ValueError:
        number = math.nan
    return as_number(f"The code {code!r}", number)
