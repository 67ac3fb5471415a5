"""Specs on the formulas of a `DerivedModel`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from botorch_ptr.environment import Environment
from botorch_ptr.errors import InputError
from botorch_ptr.formulas.nodes import NAME, Node, difference
from botorch_ptr.measure.belief import Belief
from botorch_ptr.measure.chances import LINEAR, Arithmetic, Chances, PassRule, Update
from botorch_ptr.measure.systems import Operand, Scores, System
from botorch_ptr.posterior.base import Moments
from botorch_ptr.posterior.known import KnownPosterior
from botorch_ptr.reading import Block, read_model
from botorch_ptr.reading.derived import DerivedModel
from botorch_ptr.reading.model import INTACT
from botorch_ptr.reading.warps import identity
from botorch_ptr.specs import Above, Spec, spec_between

# A formula, +1 if larger values pass or −1 if smaller ones do, and the limit.
_Limit = tuple[Node, int, float]


class FormulaRule(PassRule):
    """Specs on single outputs, and systems of limits on formulas of the others."""

    def __init__(
        self, blocks: Sequence[Block], specs: Sequence[Spec | None], systems: Sequence[System]
    ) -> None:
        super().__init__(blocks, specs, 0.0)
        self.systems = systems
        self.operands = sorted({own.block for s in systems for own in s.operands.values()})
        normals = [
            Block(
                _NORMAL, own.weights, [len(specs)] * len(own.margins), [identity] * len(own.margins)
            )
            for own in systems
        ]
        self._rule = PassRule([*blocks, *normals], [*specs, Above(0.0)], 0.0)

    def chances(self, moments: Sequence[Moments], arithmetic: Arithmetic = LINEAR) -> Chances:
        return self._rule.chances([*moments, *map(_normals, self.scores(moments))], arithmetic)

    def failing_after(self, updates: Iterable[Update]) -> Tensor:
        own = list(updates)
        return self._rule.failing_after([*own, *(system.update(own) for system in self.systems)])

    def doubt(self, moments: Sequence[Moments], scatters: Sequence[Tensor]) -> Tensor:
        scores = self.scores(moments)
        pairs = zip(self.systems, scores, strict=True)
        shares = [system.scatter(own, moments, scatters) for system, own in pairs]
        return self._rule.doubt([*moments, *map(_normals, scores)], [*scatters, *shares])

    def scores(self, moments: Any) -> list[Scores]:
        return [system.scores(moments) for system in self.systems]

    def formula_scores(self, moments: Any) -> list[Tensor]:
        return [limit for own in self.scores(moments) for limit in own.values.unbind(dim=1)]


# The rule asks a posterior only whether it is certain.
_NORMAL: Any = None


def _normals(scores: Scores) -> Moments:
    return Moments(scores.values, scores.values.new_ones(()).expand_as(scores.values))


def belief_of_formulas(
    model: DerivedModel,
    environment: Environment,
    specs: Sequence[Spec | None],
    eta: float,
    tile_dtype: torch.dtype | None,
) -> Belief:
    """Read the outcomes behind the specs. A limit on a lone outcome stays an ordinary spec."""
    limits = [
        limit
        for formula, spec in zip(model.formulas, specs, strict=True)
        for side, h in zip((1, -1), spec.limits if spec else (), strict=False)
        for limit in (_parts(formula, side, h) if math.isfinite(h) else ())
    ]
    names = dict.fromkeys(name for formula, _, _ in limits for name in formula.names)
    wanted = [i for i, name in enumerate(model.outputs) if name in names]
    snapshot = read_model(model.model, environment, wanted or [0], tile_dtype)
    blocks, layout = list(snapshot.blocks if wanted else ()), snapshot.layout
    operands = {
        model.outputs[output]: Operand(b, i, block.warps[i].inverse)
        for b, block in enumerate(blocks)
        for i, output in enumerate(block.outputs)
        if output != INTACT
    }
    groups = _connected(limits, operands)
    if inputs := {name: model.inputs[name] for name in names if name in model.inputs}:
        columns = [own.column for own in inputs.values()]
        if max(columns) >= layout.d and not layout.provisional:
            raise InputError(f"inputs has more names than the model's {layout.d}. Drop the rest.")
        operands |= {n: Operand(len(blocks), i, inputs[n].decode) for i, n in enumerate(inputs)}
        blocks.append(Block(KnownPosterior(layout, columns), layout.weights.new_ones(1), [], []))
    own_specs, systems = list[Spec | None]([None] * len(model.outputs)), []
    for group in groups:
        if (plain := _as_specs(group, model.outputs)) is None:
            read = {name: operands[name] for formula, _, _ in group for name in formula.names}
            margins = [difference(f, h) if side > 0 else difference(h, f) for f, side, h in group]
            systems.append(System(blocks, read, margins))
        for name, spec in (plain or {}).items():
            own_specs[model.outputs.index(name)] = spec
    if not systems:
        return Belief(snapshot, PassRule(blocks, own_specs, eta))
    if eta:
        raise InputError("eta cannot shift a limit on a formula. Leave it at zero.")
    snapshot = replace(snapshot, blocks=blocks, batch=None)
    return Belief(snapshot, FormulaRule(blocks, own_specs, systems))


def _parts(formula: Node, side: int, h: float) -> Iterator[_Limit]:
    """Smoother limits that all hold if and only if this one does."""
    todo, seen = [(formula, side, h)], set()
    while todo:
        node, side, h = limit = todo.pop()
        if limit in seen:
            continue
        seen.add(limit)
        if node.operation == ("minimum" if side > 0 else "maximum"):
            parts = [(own, side, h) for own in node.operands]
        elif node.operation == "abs" and side < 0:
            parts = [(node.operands[0], -1, h), (node.operands[0], 1, -h)]
        else:
            parts = []
        if parts and all(own.names for own, _, _ in parts):
            todo += reversed(parts)
        else:
            yield limit


def _connected(limits: Sequence[_Limit], outcomes: dict[str, Operand]) -> list[list[_Limit]]:
    """Groups of limits, of which no two read the same block."""
    groups: list[tuple[set[int], list[_Limit]]] = []
    for limit in limits:
        blocks = {outcomes[name].block for name in limit[0].names if name in outcomes}
        joined = [group for group in groups if group[0] & blocks]
        groups = [group for group in groups if not group[0] & blocks]
        members = [own for _, earlier in joined for own in earlier]
        groups.append((blocks.union(*(own for own, _ in joined)), [*members, limit]))
    return [members for _, members in groups]


def _as_specs(limits: Sequence[_Limit], outcomes: Sequence[str]) -> dict[str, Spec] | None:
    """The same limits as a spec for each outcome, if they can be written so."""
    ends: dict[str, tuple[float, float]] = {}
    for formula, side, h in limits:
        if formula.operation != NAME or formula.value not in outcomes:
            return None
        lower, upper = ends.get(formula.value, (-math.inf, math.inf))
        ends[formula.value] = (max(lower, h), upper) if side > 0 else (lower, min(upper, h))
    if any(lower >= upper for lower, upper in ends.values()):
        return None
    return {name: spec_between(*own) for name, own in ends.items()}
