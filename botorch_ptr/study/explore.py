"""Search ranges, integers and choices together, under constraints and without gradients."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.acquisition.base import Scorer
from botorch_ptr.problem.designs import count
from botorch_ptr.problem.variables import Choices, Columns, Range, stack, take
from botorch_ptr.study.fit import Fit

# Maps `n x d_x` designs to `n x k` keys. Designs are ranked by the first, ties by the next.
Ranking: TypeAlias = Callable[[Tensor], Tensor]

_ELITES = 8
_MAX_TRIED = 48
_FIRST_STEP, _LAST_STEP = 0.2, 0.02
_FINE_STEPS = (0.015, 0.001)
_STRETCH = 1.4
_FLAT = 1e-10


def by_score(scorer: Scorer) -> Ranking:
    """Rank by a score, and by its tiebreak where the score has rounded to 0 or 1."""

    def keys(X: Tensor) -> Tensor:
        values = scorer.value(X)
        values = torch.where((values - values.round()).abs() < _FLAT, values.round(), values)
        ties, leaders = torch.zeros_like(values), values == values.max()
        if leaders.sum() > 1:
            ties[leaders] = scorer.tiebreak(X[leaders])
        return torch.stack([values, ties], dim=-1)

    return keys


@torch.no_grad()
def explore(
    fit: Fit,
    ranking: Ranking,
    seed: int,
    first: int = 128,
    rounds: int = 3,
    brood: int = 32,
    start: Columns | None = None,
) -> Columns:
    """Return all designs that were looked at, best first.

    It starts from `first` space-filling designs and some that were run, and then for some
    `rounds` tries a `brood` of designs near the leaders, in shrinking steps. Given some designs
    to `start` from, it only refines those.
    """
    space, rng = fit.question.designs, np.random.default_rng(seed)
    if not space.variables:
        return {}
    if space.listed is not None and count(space.listed) <= first + rounds * brood:
        designs, rounds = space.listed, 0
    elif start is not None:
        designs = start
    else:
        # The best design is often on a face of the box, where no space-filling point lies.
        inside = space.sample(first, seed)
        stretched = space.near(0.5 + _STRETCH * (space.levels(inside)[first // 2 :] - 0.5))
        designs = stack([take(inside, slice(first // 2)), stretched, _tried(fit)])
    designs, keys = _ranked(designs, ranking(fit.features(designs)).cpu().numpy())
    steps = (_FIRST_STEP, _LAST_STEP * min(1, 3 / max(rounds, 1))) if start is None else _FINE_STEPS
    for step in np.geomspace(*steps, rounds):
        elites = _apart(space.levels(take(designs, slice(8 * _ELITES))), step)
        new = space.near(_mutate(fit, elites, step, brood, rng))
        if count(new):
            # The leader is ranked again, so that its ties with the new designs are broken.
            new = stack([take(designs, [0]), new])
            designs = take(designs, slice(1, None))
            keys = keys[1:]
            new_keys = ranking(fit.features(new)).cpu().numpy()
            designs, keys = _ranked(stack([new, designs]), np.vstack([new_keys, keys]))
    _, firsts = np.unique(fit.encoding.encode(designs), axis=0, return_index=True)
    return take(designs, np.sort(firsts))


def _ranked(designs: Columns, keys: np.ndarray) -> tuple[Columns, np.ndarray]:
    order = np.lexsort(-keys.T[::-1])
    return take(designs, order), keys[order]


def _apart(levels: np.ndarray, distance: float) -> np.ndarray:
    """The first few rows that are far from earlier ones, so that several peaks are climbed."""
    kept = [0]
    for row in range(1, len(levels)):
        if (
            len(kept) < _ELITES
            and np.abs(levels[kept] - levels[row]).max(axis=1).min() > distance / 2
        ):
            kept.append(row)
    return levels[kept]


def _tried(fit: Fit) -> Columns:
    """The latest designs that were run, moved into the feasible region."""
    space = fit.question.designs
    latest = {name: fit.runs[name][-_MAX_TRIED:] for name in space.variables}
    for name in fit.question.conditions.tolerances:
        latest[name] = space.variables[name].snap(latest[name].astype(float))
    return space.near(space.levels(latest))


def _mutate(
    fit: Fit, elites: np.ndarray, step: float, n: int, rng: np.random.Generator
) -> np.ndarray:
    ranks = np.minimum(rng.geometric(0.3, n), len(elites)) - 1
    first, second = elites[rng.integers(len(elites), size=(2, n))]
    # Differences between leaders point along a ridge, where random steps would fall off it.
    along = (rng.random((n, 1)) < 0.4) * rng.uniform(0.3, 1.0, (n, 1))
    sizes = step * rng.choice([0.3, 1.0], (n, 1)) * np.where(along > 0, 0.1, 1.0)
    levels = elites[ranks] + along * (first - second) + sizes * rng.standard_normal(first.shape)
    for column, variable in enumerate(fit.question.designs.variables.values()):
        jumps = rng.random(n) < 0.5 / elites.shape[1]
        if isinstance(variable, Choices) and variable.categories:
            levels[:, column] = np.where(jumps, rng.random(n), elites[ranks, column])
        elif (spacing := _spacing(variable)) > 0:
            levels[:, column] += jumps * spacing * rng.choice([-1, 1], n)
    return levels


def _spacing(variable: Range | Choices) -> float:
    return 0.0 if variable.support is None else 1 / len(variable.support.values)
