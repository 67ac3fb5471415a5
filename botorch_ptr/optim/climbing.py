"""Search a box by gradients: with BoTorch's optimizer, or all starts at once on a device."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import BadInitialCandidatesWarning
from botorch.exceptions.errors import CandidateGenerationError
from botorch.models.deterministic import GenericDeterministicModel
from botorch.optim import optimize_acqf
from botorch.utils.sampling import draw_sobol_samples
from torch import Tensor

from botorch_ptr.acquisition.base import Scorer
from botorch_ptr.errors import InputError
from botorch_ptr.optim.arguments import LINEAR_CONSTRAINTS, NONLINEAR_CONSTRAINTS
from botorch_ptr.optim.ascent import ascend
from botorch_ptr.optim.constraints import LinearConstraint
from botorch_ptr.optim.space import DesignSpace

# When p(x) is this near 0 or 1, slopes are too small for the optimizer's stopping tests.
_FLAT = 1e-3
_DEFAULTS: dict[str, Any] = {
    "num_restarts": 8,
    "raw_samples": 256,
    "retry_on_optimization_warning": False,
}
# Scores have kinks and steps, where further iterations polish nothing that matters.
_DEFAULT_OPTIONS = {"maxiter": 40}
# These work in the caller's units, so the box cannot be rescaled under them.
_UNSCALABLE = (
    NONLINEAR_CONSTRAINTS,
    "batch_initial_conditions",
    "post_processing_func",
    "ic_generator",
    "generator",
)
# Feasible starts under nonlinear constraints are sought among this many times the raw samples.
_OVERSAMPLING = 16


def finalists(scorer: Scorer, space: DesignSpace) -> Tensor:
    """Return feasible `n x d_x` local optima, to be ranked by their exact scores."""
    designs = climb(scorer.smooth_value, space)
    leader = designs[scorer.value(designs).argmax(dim=0, keepdim=True)]
    if _FLAT < scorer.probability(leader) < 1 - _FLAT:
        return designs
    return torch.cat([designs, climb(lambda X: scorer.tiebreak(X).asinh(), space)])


# Inference mode would switch off the gradients.
@torch.inference_mode(False)
@torch.no_grad()
def climb(objective: Callable[[Tensor], Tensor], space: DesignSpace) -> Tensor:
    """Return the feasible end points of gradient ascents on `objective`."""
    designs = torch.cat([_climb_fixed(objective, space, fixing) for fixing in space.fixings])
    designs = designs[space.contains(designs)]
    # The optimizer may have failed where feasible designs exist.
    return designs if len(designs) else space.spread(_DEFAULTS["raw_samples"], seed=0)


class _Objective(AcquisitionFunction):
    def __init__(
        self,
        objective: Callable[[Tensor], Tensor],
        origin: Tensor,
        unit: Tensor,
        tried: Tensor | None,
    ) -> None:
        # The option `sample_around_best` ranks the baseline by the model's mean.
        super().__init__(GenericDeterministicModel(lambda X: objective(origin + unit * X)[:, None]))
        self.score, self.origin, self.unit = objective, origin, unit
        if tried is not None:
            self.X_baseline = (tried - origin) / unit

    def forward(self, X: Tensor) -> Tensor:
        return self.score(self.origin + self.unit * X.reshape(-1, X.shape[-1]))


def _climb_fixed(
    objective: Callable[[Tensor], Tensor], space: DesignSpace, fixing: Mapping[int, float]
) -> Tensor:
    assert space.box is not None
    lower, upper = space.box
    is_plain = not (space.optimizer or space.constraints or space.nonlinear or space.post_process)
    if is_plain and lower.device.type != "cpu":
        return ascend(objective, _pin(space.box.clone(), fixing))
    options: dict[str, Any] = {**_DEFAULTS, **(space.optimizer or {})}
    more = {NONLINEAR_CONSTRAINTS: space.nonlinear, "post_processing_func": space.post_process}
    options |= {name: value for name, value in more.items() if value}
    options["options"] = {**_DEFAULT_OPTIONS, **options.get("options", {})}
    options["raw_samples"] = max(options["raw_samples"], options["num_restarts"])
    # L-BFGS-B's steps and tolerances assume variables of about unit size.
    origin, unit = lower, torch.where(upper > lower, upper - lower, 1.0)
    if options.keys() & _UNSCALABLE:
        origin, unit = torch.zeros_like(lower), torch.ones_like(lower)
    for constraint in space.constraints:
        assert isinstance(constraint, LinearConstraint)  # Only a plain loop has an optimizer.
        name = LINEAR_CONSTRAINTS[constraint.equality]
        options.setdefault(name, []).append(_rescale(constraint, origin, unit))
    pinned = {int(i): float(lower[i]) for i in (upper == lower).nonzero()} | dict(fixing)
    designs = lower.unsqueeze(0).clone()
    if len(pinned) < len(lower):
        has_starts = options.keys() & {"batch_initial_conditions", "ic_generator"}
        if NONLINEAR_CONSTRAINTS in options and not has_starts:
            options["batch_initial_conditions"] = _starts(objective, space, pinned, options)
        if (starts := options.get("batch_initial_conditions")) is not None:
            if len(starts) == 0:
                return designs[:0]
            options.update(batch_initial_conditions=starts.clone(), num_restarts=len(starts))
        options["fixed_features"] = {
            i: float((value - origin[i]) / unit[i]) for i, value in pinned.items()
        } or None
        tried = None if space.tried is None else space.tried.clamp(lower, upper)
        scaled = _optimize(
            _Objective(objective, origin, unit, tried), (space.box - origin) / unit, options
        )
        designs = (origin + unit * scaled).clamp(lower, upper)
        if space.nonlinear and starts is not None:  # SLSQP may stop outside the constraints.
            designs = torch.cat([designs, space.processed(starts.squeeze(-2))])
    return _pin(designs, pinned)


def _pin(designs: Tensor, pinned: Mapping[int, float]) -> Tensor:
    for column, value in pinned.items():
        designs[:, column] = value
    return designs


def _rescale(
    constraint: LinearConstraint, origin: Tensor, unit: Tensor
) -> tuple[Tensor, Tensor, float]:
    """Restate a constraint for the scaled box, at unit size: BoTorch's tolerances are absolute."""
    columns = torch.tensor(list(constraint.coefficients), device=unit.device)
    weights, rhs = -unit.new_tensor(list(constraint.coefficients.values())), constraint.constant
    scaled = weights * unit[columns]
    size = float(scaled.abs().max()) or 1.0
    return columns, scaled / size, (rhs - float(weights @ origin[columns])) / size


def _starts(
    objective: Callable[[Tensor], Tensor],
    space: DesignSpace,
    pinned: dict[int, float],
    options: dict[str, Any],
) -> Tensor:
    """The best of many random feasible designs. BoTorch finds none under nonlinear constraints."""
    if "equality_constraints" in options:
        raise InputError(
            "Random starts cannot meet nonlinear and equality constraints together. Pass feasible "
            "ones as batch_initial_conditions."
        )
    n = options["raw_samples"]
    for count in (n, _OVERSAMPLING * n):
        designs = _pin(draw_sobol_samples(space.box, count, 1).squeeze(-2), pinned)
        designs = designs[space.contains(designs)][:n]
        if len(designs) >= min(n, options["num_restarts"]):
            break
    if len(designs) > options["num_restarts"]:
        designs = designs[objective(designs).topk(options["num_restarts"]).indices]
    return designs.unsqueeze(-2)


def _optimize(objective: _Objective, bounds: Tensor, options: dict[str, Any]) -> Tensor:
    fixed = {"q": 1, "sequential": False, "return_best_only": False}
    with warnings.catch_warnings(), torch.enable_grad():
        # Flat scores are expected, and `finalists` deals with them.
        warnings.simplefilter("ignore", BadInitialCandidatesWarning)
        try:
            return optimize_acqf(objective, bounds, **{**options, **fixed})[0].detach().squeeze(-2)
        except CandidateGenerationError:  # Its projection onto the constraints found no point.
            return bounds[:0]
        except ValueError as error:
            if "feasible" not in str(error).lower():
                raise
            return bounds[:0]
