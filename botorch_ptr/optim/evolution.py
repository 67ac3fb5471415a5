"""An evolutionary search of ranges, integers and categories, under constraints."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from botorch_ptr.checks import upload
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.posterior.tiles import search_breadth
from botorch_ptr.tuning import EVOLUTION, Budget
from botorch_ptr.variables import Choices, Range

# Maps `n x d_x` designs to `n x k` keys. Designs are ranked by the first, ties by the next.
Ranking: TypeAlias = Callable[[Tensor], Tensor]


@torch.no_grad()
def evolve(
    ranking: Ranking, space: DesignSpace, seed: int, budget: Budget, start: Tensor | None = None
) -> Tensor:
    """Return all `n x d_x` designs that were ranked, best first.

    Each generation mutates the elites. Given some designs to `start` from, it only refines those.
    Designs that can be listed are all ranked, or those nearest to the start.
    """
    rng, rounds = np.random.default_rng(seed), budget.rounds
    if (choices := space.choices) is not None:
        if start is not None and len(choices) > (most := rounds * budget.brood):
            distances = torch.cdist(space.scaled(choices), space.scaled(start)).amin(dim=-1)
            choices = choices[distances.topk(most, largest=False).indices]
        return rank(ranking, choices)
    device = space.codec.device
    breadth = search_breadth(device)

    # The population stays on the host, so that a device is waited for only to rank it.
    def keys_of(designs: np.ndarray) -> np.ndarray:
        return ranking(upload(designs, device)).cpu().numpy()

    if start is None:
        designs = _first_generation(space, breadth * budget.first, seed)
    else:
        designs = start.cpu().numpy()
    designs, keys = _sorted(designs, keys_of(designs))
    for _ in range(rounds):
        elites = _apart(_levels(space, designs[: 8 * EVOLUTION.elites]))
        if len(new := _near(space, _mutate(space, elites, breadth * budget.brood, rng))):
            # The leader is ranked again, so that its ties with the new designs are broken.
            new = np.vstack([designs[:1], new])
            keys = np.vstack([keys_of(new), keys[1:]])
            designs, keys = _sorted(np.vstack([new, designs[1:]]), keys)
    _, firsts = np.unique(designs, axis=0, return_index=True)
    return upload(designs[np.sort(firsts)], device)


def rank(ranking: Ranking, designs: Tensor) -> Tensor:
    """Sort `n x d_x` designs, best first."""
    return designs[upload(_order(ranking(designs).cpu().numpy()), designs.device)]


def _order(keys: np.ndarray) -> np.ndarray:
    return np.lexsort(-keys.T[::-1])


def _sorted(designs: np.ndarray, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = _order(keys)
    return designs[order], keys[order]


def _near(space: DesignSpace, levels: np.ndarray) -> np.ndarray:
    return space.codec.encode(space.table_near(levels))


def _levels(space: DesignSpace, designs: np.ndarray) -> np.ndarray:
    return space.levels(torch.from_numpy(designs))


def _first_generation(space: DesignSpace, n: int, seed: int) -> np.ndarray:
    designs = space.codec.encode(space.sample(n, seed))
    if space.tried is None:
        return designs
    return np.vstack([designs, _near(space, space.levels(space.tried[-EVOLUTION.past_runs :]))])


def _apart(levels: np.ndarray) -> np.ndarray:
    """Niching: the first few of `n x variables` levels that are far from earlier ones."""
    kept = [0]
    for row in range(1, len(levels)):
        if (
            len(kept) < EVOLUTION.elites
            and np.abs(levels[kept] - levels[row]).max(axis=1).min() > EVOLUTION.step / 2
        ):
            kept.append(row)
    return levels[kept]


def _mutate(space: DesignSpace, elites: np.ndarray, n: int, rng: np.random.Generator) -> np.ndarray:
    ranks = np.minimum(rng.geometric(EVOLUTION.selection_pressure, n), len(elites)) - 1
    first, second = elites[rng.integers(len(elites), size=(2, n))]
    # A differential evolution step, with a little Gaussian noise, or else a Gaussian mutation.
    along = (rng.random((n, 1)) < EVOLUTION.differential_share) * rng.uniform(0.3, 1.0, (n, 1))
    sizes = EVOLUTION.step * rng.choice([0.3, 1.0], (n, 1)) * np.where(along > 0, 0.1, 1.0)
    levels = elites[ranks] + along * (first - second) + sizes * rng.standard_normal(first.shape)
    for column, variable in enumerate(space.variables.values()):
        jumps = rng.random(n) < 0.5 / elites.shape[1]
        if isinstance(variable, Choices) and variable.categories:
            levels[:, column] = np.where(jumps, rng.random(n), elites[ranks, column])
        elif (spacing := _spacing(variable)) > 0:
            levels[:, column] += jumps * spacing * rng.choice([-1, 1], n)
    return levels


def _spacing(variable: Range | Choices) -> float:
    return 0.0 if variable.support is None else 1 / len(variable.support.values)
