"""The one place that decides how a model is read."""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from botorch.models import ModelList, ModelListGP
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.environment import Environment, Layout
from botorch_ptr.errors import InputError
from botorch_ptr.kinds import Binary
from botorch_ptr.posterior.base import Moments, Posterior
from botorch_ptr.posterior.ties import tie_noise
from botorch_ptr.reading.exact import read_exact
from botorch_ptr.reading.generic import check_parts, read_generic, refuse
from botorch_ptr.reading.inputs import (
    categorical_columns,
    precision_and_device,
    read_layout,
    training_rows,
)
from botorch_ptr.reading.interfaces import BreakableModel, reads_itself
from botorch_ptr.reading.tasks import has_task_column
from botorch_ptr.reading.transformed import without_expansion
from botorch_ptr.reading.warps import SteppedWarp, Warp

_PROBE_ROWS = 5
# The position of the latent outcome that says whether a run stays intact: after all others.
INTACT = -1


@dataclass(frozen=True)
class Block:
    """Outputs that are independent of all others, and of each other given an ensemble member.

    Attributes:
        posterior: Its `members x outputs` processes, on the warped scale.
        weights: The members' probabilities.
        outputs: The outputs' positions in the whole model. Inputs that formulas read have none.
        warps: The outputs' warps.
        rows: A float64 copy of its own `n x d` training rows, if they are known.
    """

    posterior: Posterior
    weights: Tensor
    outputs: Sequence[int]
    warps: Sequence[Warp]
    rows: Tensor | None = None

    @property
    def has_labels(self) -> bool:
        """Whether its runs only tell passes from failures."""
        return any(isinstance(getattr(warp, "kind", None), Binary) for warp in self.warps)

    def result_noise(self, rows: Tensor) -> Tensor:
        """Like the posterior's noise, and with as much more as a result that may tie is worth."""
        noise, warp = self.posterior.noise(rows), next(iter(self.warps), None)
        if not isinstance(warp, SteppedWarp) or not warp.ties:
            return noise
        mean, variance = self.posterior.marginals(rows)
        if self.posterior.has_scatter:  # The noise has it too.
            variance = variance - self.posterior.scatter(rows)
        ties = upload(np.array(warp.ties), rows.device)
        return noise + tie_noise(Moments(mean, variance + noise), ties)


@dataclass(frozen=True)
class Snapshot:
    """Everything that we need from one fit. It shares no state with the model.

    Attributes:
        batch: The members of all blocks, in their order, if one pass over them saves launches.
        unread: The input columns on which no outcome depends.
    """

    layout: Layout
    dtype: torch.dtype
    blocks: Sequence[Block]
    training_rows: Tensor | None
    categorical: frozenset[int] = frozenset()
    batch: Posterior | None = None
    unread: frozenset[int] = frozenset()

    def as_modelled(self, rows: Tensor) -> Tensor:
        """`... x d` rows with zero in the unread columns, so that equivalent runs agree."""
        if not self.unread:
            return rows
        return rows.index_fill(-1, upload(np.array(sorted(self.unread)), rows.device), 0.0)

    @property
    def typical_designs(self) -> Tensor:
        """Designs of the kind that the model was trained on."""
        return _typical_designs(self.training_rows, self.layout)


def count_outputs(model: Any) -> int:
    """The number of outputs of a BoTorch model."""
    if not isinstance(model, Model):
        refuse(model, "it is not a BoTorch model", "Pass a model such as SingleTaskGP")
    try:
        return 1 if has_task_column(model) else int(model.num_outputs)
    except (NotImplementedError, AttributeError):
        refuse(model, "it does not define `num_outputs`", "Add that property")


def read_model(
    model: Any, environment: Environment, outputs: Sequence[int], tile_dtype: torch.dtype | None
) -> Snapshot:
    """Take a snapshot of the given outputs of a model."""
    if not isinstance(environment, Environment):
        raise InputError(
            f"environment must be an Environment, not a {type(environment).__name__}. Wrap points "
            "in Environment(points), or use Environment.from_distributions."
        )
    if tile_dtype not in (None, torch.float32, torch.float64):
        raise InputError(f"tile_dtype must be torch.float32 or torch.float64, not {tile_dtype!r}.")
    # Tensors made in inference mode could never take part in a gradient later.
    with torch.inference_mode(False), torch.no_grad():
        parts = [
            (without_expansion(part, environment), first, wanted)
            for part, first, wanted in _independent_parts(model, 0, outputs)
        ]
        for part, _, _ in parts:
            check_parts(part)
        leader = next((p for p, _, _ in parts if training_rows(p) is not None), parts[0][0])
        layout = read_layout(leader, environment)
        dtype, _ = precision_and_device(leader, environment)
        blocks = [_read_block(*part, layout, tile_dtype or dtype, dtype) for part in parts]
        (first, *others), runs = [part for part, _, _ in parts], _all_runs(blocks)
        is_batched = others and reads_itself(first) and runs is blocks[0].rows
        batch = first.read_with(others, layout) if is_batched else None
        coded = categorical_columns([first, *others])
        return Snapshot(layout, dtype, blocks, runs, coded, batch, _unread_columns(model))


def _unread_columns(model: Any) -> frozenset[int]:
    """Those of all outputs, with or without a spec, since a run gives them all."""
    if isinstance(model, ModelList):
        return frozenset.intersection(*map(_unread_columns, model.models))
    return model.unread_columns() if reads_itself(model) else frozenset()


def _all_runs(blocks: Sequence[Block]) -> Tensor | None:
    """The blocks' training rows. A run that several have seen counts once.

    If they all have the same, it is the first block's own tensor.
    """
    tables: list[Tensor] = []
    for block in blocks:
        if block.rows is not None and not any(block.rows.equal(seen) for seen in tables):
            tables.append(block.rows)
    if len(tables) < 2:
        return tables[0] if tables else None
    runs: Counter[tuple[float, ...]] = Counter()
    for table in tables:
        runs |= Counter(map(tuple, table.tolist()))  # Replicates within one table all count.
    return tables[0].new_tensor(list(runs.elements()))


def _independent_parts(
    model: Any, first: int, outputs: Sequence[int]
) -> Iterator[tuple[Any, int, list[int]]]:
    """Yield the models in a list, each with its first output's position and its wanted outputs."""
    if not (wanted := [i - first for i in outputs if 0 <= i - first < count_outputs(model)]):
        return
    plain = type(model) in (ModelList, ModelListGP) and "posterior" not in vars(model)
    if not plain and not isinstance(model, BreakableModel):
        yield model, first, wanted
        return
    for part in model.models:
        yield from _independent_parts(part, first, outputs)
        first += count_outputs(part)
    if not plain and (intact := model.intact(wanted)) is not None:
        yield intact, INTACT, [0]


def _read_block(
    model: Any,
    first: int,
    outputs: Sequence[int],
    layout: Layout,
    tile_dtype: torch.dtype,
    dtype: torch.dtype,
) -> Block:
    rows = training_rows(model)
    if rows is not None and rows.device != layout.device:
        refuse(model, f"it is on {rows.device}, unlike the other models", "Use one device")
    if rows is not None and rows.shape[-1] != layout.d and not hasattr(model, "num_inputs"):
        refuse(
            model,
            f"it takes {rows.shape[-1]} inputs, while another model in the list takes {layout.d}",
            "Train every model on the same (x, w) columns",
        )
    weights: Tensor | None = None
    warps: Sequence[Warp]
    if reads_itself(model):
        posterior, warp, weights = model.read(layout, tile_dtype)
        warps = [warp]
    elif (exact := read_exact(model, layout, outputs, tile_dtype)) is not None:
        posterior, warps = exact
    else:
        designs = _typical_designs(rows, layout)
        steps = torch.arange(_PROBE_ROWS, device=layout.device)
        points = layout.points[steps * layout.n_w // _PROBE_ROWS]
        probe = layout.join(designs[steps * len(designs) // _PROBE_ROWS], points)
        posterior, warps, weights = read_generic(model, layout, outputs, probe, dtype)
    if weights is None:
        weights = layout.weights.new_full(posterior.shape[:1], 1 / posterior.shape[0])
    positions = [first + output for output in outputs]
    if rows is None or len(rows) == 0 or rows.shape[-1] != layout.d:
        return Block(posterior, weights, positions, warps)
    return Block(posterior, weights, positions, warps, rows.to(torch.float64, copy=True))


def _typical_designs(rows: Tensor | None, layout: Layout) -> Tensor:
    if rows is not None and len(rows) > 0 and rows.shape[-1] == layout.d:
        return layout.split(rows.double())[0]
    levels = torch.linspace(0.1, 0.9, _PROBE_ROWS, dtype=torch.float64, device=layout.device)
    return levels.unsqueeze(-1).expand(-1, layout.d_x)
