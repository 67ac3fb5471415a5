"""Programs and command lines that were written for the release keep working."""

import copy
import json
from dataclasses import dataclass
from typing import NamedTuple

import pytest

import botorch_ptr as ptr
from botorch_ptr.cli import main
from tests.release import cases, surface

RECORD = json.loads((cases.FIXTURES / "surface.json").read_text(encoding="utf-8"))


@pytest.fixture(scope="module")
def instances():
    return surface.examples()


def test_every_export_is_still_exported():
    assert set(RECORD["exports"]) - set(ptr.__all__) == set()


@pytest.mark.parametrize("optional", [False, True], ids=["core", "ax"])
def test_every_name_is_still_usable_in_the_same_way(optional, instances):
    if optional:
        pytest.importorskip("ax")
    faults = [
        f"{path}: {fault}"
        for path, entry in RECORD["names"].items()
        if path.startswith("botorch_ptr.ax") == optional
        for fault in surface.breaks_at(path, entry, instances)
    ]
    assert not faults, "\n".join(faults)


def test_every_command_still_takes_its_arguments_and_flags():
    assert surface.command_breaks(RECORD["command"], surface.describe_command(main)) == []


@pytest.mark.parametrize(
    "situation",
    [
        pytest.param(name, marks=[pytest.mark.slow] if name == "interrupted" else [])
        for name in RECORD["exit_codes"]
    ],
)
def test_exit_codes_keep_their_meaning(situation, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert cases.exit_code(situation) == RECORD["exit_codes"][situation]


def test_the_checker_notices_a_removed_name(monkeypatch):
    entry = RECORD["names"]["botorch_ptr.Above"]
    assert surface.breaks_at("botorch_ptr.Above", entry) == []
    monkeypatch.delattr("botorch_ptr.specs.Above")
    assert surface.breaks_at("botorch_ptr.Above", entry) == ["botorch_ptr.specs.Above is gone"]


@pytest.mark.parametrize(
    ("later", "fault"),
    [
        (lambda a, count=1, *, c=2: 0, "the parameter b is gone"),
        (lambda b=1, a=0, *, c=2: 0, "a moved from place 0 to 1"),
        (lambda a, new=0, b=1, *, c=2: 0, "b moved from place 1 to 2"),
        (lambda a, *, b=1, c=2: 0, "b is now KEYWORD_ONLY"),
        (lambda a, /, b=1, *, c=2: 0, "a is now POSITIONAL_ONLY"),
        (lambda a, b=3, *, c=2: 0, "the default of b is 3, not 1"),
        (lambda a, b=1, *, c: 0, "the default of c is None, not 2"),
        (lambda a, b=1, *, c=2, new: 0, "new is new and required"),
        (lambda a=0, b=1.0, new=0, *, other=0, c=2: 0, None),
    ],
)
def test_the_checker_judges_a_changed_signature(later, fault):
    faults = surface.breaks(surface.describe(lambda a, b=1, *, c=2: 0), later)
    assert fault in faults if fault else faults == []


class Part:
    """A released class.

    Attributes:
        size: Set on the instance.
    """

    def __init__(self):
        self.size = 1

    def grow(self, by=1): ...


def test_the_checker_tells_a_rearranged_class_from_a_broken_one():
    class Base:
        def grow(self, by=1, gently=False): ...

    class Rearranged(Base):
        size = property(lambda self: 1)

    class Broken:
        def size(self): ...

    entry = surface.describe(Part, [Part()])
    assert surface.breaks(entry, Part, [Part()]) == surface.breaks(entry, Rearranged) == []
    assert surface.breaks(entry, Base, [Base()]) == ["the attribute size is gone"]
    assert surface.breaks(entry, Broken) == [
        "the method grow is gone",
        "the attribute size is gone",
    ]


def test_the_checker_lets_a_dataclass_grow_but_not_a_tuple():
    class Longer(NamedTuple):
        lower: float
        upper: float
        level: float = 0.95

    @dataclass
    class Richer:
        alpha: float
        level: float = 0.95

    faults = surface.breaks(RECORD["names"]["botorch_ptr.Interval"], Longer)
    assert faults == ["it no longer unpacks as ['lower', 'upper']"]
    assert surface.breaks(RECORD["names"]["botorch_ptr.FindDesignSpace"], Richer) == []


def test_the_checker_notices_a_removed_flag_and_a_new_default():
    later = copy.deepcopy(main)
    suggest = later.commands["suggest"]
    suggest.params = [item for item in suggest.params if "--append" not in item.opts]
    next(item for item in later.commands["run"].params if "--workers" in item.opts).default = 2
    del later.commands["demo"]
    assert surface.command_breaks(RECORD["command"], surface.describe_command(later)) == [
        "demo is gone",
        "suggest: --append is gone",
        "run: --workers has the default 2, not 1",
    ]
