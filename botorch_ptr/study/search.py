"""What a strategy sees when it chooses the next run."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_ptr.acquisition.base import PTRAcquisitionFunction
from botorch_ptr.checks import upload
from botorch_ptr.decisions import search_policy
from botorch_ptr.environment import Environment
from botorch_ptr.optim.evolution import Ranking
from botorch_ptr.optim.space import DesignSpace
from botorch_ptr.policies.plan import Plan
from botorch_ptr.policies.step import Step
from botorch_ptr.posterior.tiles import search_breadth
from botorch_ptr.problem.sources import Points
from botorch_ptr.problem.trials import Trial
from botorch_ptr.seeds import derive_seed
from botorch_ptr.specs import Spec
from botorch_ptr.study.costs import plain_goal
from botorch_ptr.study.fit import Fit
from botorch_ptr.tuning import INTEGRATION, Budget
from botorch_ptr.variables import Columns, Value, row_of, stack, to_columns

_MIN_POINTS = 32
# Points of w × runs² that one design may cost before the search makes do with fewer points.
_WORK_PER_DESIGN = 256 * 150**2
_MAX_STEERING = 96


class Search:
    """The state of a study in the model's terms: float64 tensors of rows, with x before w.

    Numbers are scaled to about 0 to 1, and a category takes one column for each of its values.

    Attributes:
        goal: The study's goal.
        seed: Different for each trial, and the same when the study is resumed.
        train_X: The `n x d` completed runs.
    """

    def __init__(
        self, fit: Fit, unfinished: Sequence[Trial], today: Mapping[str, Value], seed: int
    ) -> None:
        self.fit, self.goal, self.train_X, self.seed = fit, fit.question.goal, fit.train_X, seed
        self._unfinished, self._today = unfinished, today

    @cached_property
    def _model_and_specs(self) -> tuple[Model, list[Spec]]:
        return self.fit.search_model()

    @property
    def model(self) -> Model:
        """One output for each spec, and one more if some runs broke and no spec is on a formula."""
        return self._model_and_specs[0]

    @property
    def specs(self) -> list[Spec]:
        """A spec for each of the model's outputs."""
        return self._model_and_specs[1]

    @cached_property
    def environment(self) -> Environment:
        """p(w). If experiments cannot reach all of it, the points that they can reach follow."""
        return self.space.runnable(self.fit.environment(self.likely))[0]

    @cached_property
    def space(self) -> DesignSpace:
        """The designs and the conditions that may be run. `suggest` takes it as its bounds."""
        return self.fit.space(self._today)

    @cached_property
    def step(self) -> Step:
        return Step(self.fit.measure(self.likely), self.space, self.pending, self.avoid, self.seed)

    @cached_property
    @torch.inference_mode(False)
    @torch.no_grad()
    def plan(self) -> Plan:
        """The default strategy's, as `suggest` makes it."""
        fit, specs = self.fit, list(self.fit.question.specs.values())
        model = fit.model(), fit.environment(self.likely), specs, None
        policy = search_policy(*model, plain_goal(fit), self.space, None, self.seed, {})
        return policy.plan(self.pending, self.avoid, self.seed)

    def rows_of(self, trials: Sequence[Trial]) -> Tensor:
        """The `k x d` rows of unfinished trials. Conditions that they leave open are typical."""
        question, known = self.fit.question, self.fit.encoding.can_encode
        typical = row_of(question.conditions.typical(), 0)
        rows = [
            typical
            | {name: value for name, value in trial.parameters.items() if known(name, value)}
            for trial in trials
        ]
        return self.fit.features(to_columns(rows, list(question.variables)))

    @cached_property
    def bounds(self) -> Tensor:
        """`2 x d` bounds. The points of w within them can be run."""
        points, fit = self.environment.points, self.fit
        reachable = points[-len(self.likely.weights) :]
        box = torch.stack([reachable.amin(dim=0), reachable.amax(dim=0)])
        unit = fit.tensor(np.repeat([[0.0], [1.0]], fit.encoding.d_x, axis=1))
        return torch.cat([unit, box], dim=-1)

    @cached_property
    def pending(self) -> Tensor:
        """Rows to steer away from: under way, crashed, or lacking an outcome."""
        order = np.argsort([trial.status == "pending" for trial in self._unfinished], kind="stable")
        positions = np.r_[self.fit.incomplete.nonzero()[0], len(self.train_X) + order]
        rows = torch.cat([self.train_X, self._unfinished_rows])
        return rows[upload(positions[-_MAX_STEERING:], rows.device)]

    @cached_property
    def avoid(self) -> Tensor | None:
        """Rows that must not be run again."""
        return None if self.fit.noisy else torch.cat([self.train_X, self._unfinished_rows])

    @property
    def choices(self) -> Tensor | None:
        """Every feasible design, if there are few enough to list."""
        return self.space.choices

    def sample_designs(self, n: int) -> Tensor:
        """`n` feasible designs that fill the space."""
        return self.step.spread(n)

    def explore(self, ranking: Ranking, **effort: Any) -> Tensor:
        """Promising feasible designs, best first."""
        return self.step.evolve(ranking, Budget(**effort))

    def pick(self, acquisition: PTRAcquisitionFunction, w_rule: str = "uncertainty") -> Tensor:
        """The best `1 x d` row for an acquisition function that was given `pending`."""
        return self.step.pick(acquisition, w_rule)

    def parameters(self, row: Tensor) -> dict[str, Value]:
        """A `1 x d` row in the user's names and units."""
        fit, features = self.fit, row.detach().double().cpu().numpy()
        table = fit.encoding.decode(features, fit.question.variables)
        # A point of the environment keeps its exact values, which scaling back would round.
        points = stack([self.likely.columns, self._reachable(self.likely.columns)])
        gaps = np.abs(fit.encoding.encode(points) - features[:, fit.encoding.d_x :])
        gaps = gaps[:, : gaps.shape[1] - len(fit.question.conditions.fidelity)]
        nearest = int(gaps.max(axis=1, initial=0).argmin())
        names = fit.question.conditions.variables
        if gaps[nearest].max(initial=0) < 1e-6:
            table |= {name: points[name][[nearest]] for name in fit.question.conditions.varying}
        return row_of(table | self._reachable({name: table[name] for name in names}), 0)

    def in_the_tails(self, designs: Tensor | None) -> "Search":
        """The same, with points of w that reach the rare failures of some designs, or of any."""
        other = Search(self.fit, self._unfinished, self._today, self.seed)
        other.likely = self.fit.encoding.points_of(
            self.step.in_the_tails(designs).measure.environment
        )
        return other

    @cached_property
    def likely(self) -> Points:
        """The points that stand for p(w) in this search."""
        affordable = _WORK_PER_DESIGN // max(len(self.train_X), 1) ** 2
        n = min(max(2 ** affordable.bit_length(), _MIN_POINTS), INTEGRATION.search_points)
        n *= search_breadth(self.fit.device)
        return self.fit.question.conditions.points(n, derive_seed(self.seed, 0))

    def _reachable(self, conditions: Columns) -> Columns:
        return self.fit.question.conditions.runnable(conditions, self._today)

    @cached_property
    def _unfinished_rows(self) -> Tensor:
        return self.rows_of(self._unfinished)
