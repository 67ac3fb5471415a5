"""The error for BoTorch's `objective=` and `constraints=`, which shows the equivalent spec."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from botorch.acquisition.objective import IdentityMCObjective, LinearMCObjective

from botorch_ptr.errors import InputError
from botorch_ptr.specs import Spec, as_spec, spec_between


def refuse_objectives(
    spec: Any, num_outputs: int, objective: Any = None, constraints: Any = None
) -> None:
    """Refuse the arguments that work on samples of f. A measure works on its moments."""
    if objective is not None and type(objective) is not IdentityMCObjective:
        if isinstance(objective, LinearMCObjective):
            weights = f"torch.tensor({objective.weights.tolist()})"
            fix = f"the spec and posterior_transform=ScalarizedPosteriorTransform({weights})"
        else:
            fix = f"spec={list(getattr(objective, 'specs', ())) or 'Above(threshold)'}"
        raise InputError(
            "objective= is not needed: the objective is the probability of meeting the spec. "
            f"Leave it out, and say what passes with {fix}. A list gives each output a spec."
        )
    if constraints:
        example = _equivalent(spec, num_outputs, constraints)
        raise InputError(
            "Outcome constraints are specs here, and count in the same probability. Leave "
            + (
                f"constraints= out, and pass spec={example}."
                if example
                else "constraints= out, and pass a spec for each output: with Y[..., 1] - 3 <= 0, "
                "spec=[Above(threshold), Below(3)]. Model any other formula as an outcome."
            )
        )


def _equivalent(
    spec: Any, num_outputs: int, constraints: Sequence[Callable[..., Any]]
) -> list[Spec | None] | None:
    """The specs that add constraints which each limit one output. None for any others."""
    given = list(spec) if isinstance(spec, list | tuple) else [spec]
    ends = [[-math.inf, math.inf] for _ in range(num_outputs)]
    trial = torch.randn(8, num_outputs, generator=torch.Generator().manual_seed(0)).double() * 100
    probes = torch.cat([0 * trial[:1], torch.eye(num_outputs), trial])
    try:
        for limits, item in zip(ends, given, strict=False):
            limits[:] = limits if item is None else as_spec(item).limits
        for constraint in constraints:
            values = constraint(probes).double()
            slopes = values[1 : num_outputs + 1] - values[0]
            (output,) = slopes.nonzero()
            if not torch.allclose(values, values[0] + probes @ slopes):
                return None
            limit = float(f"{-values[0] / slopes[output].item():.12g}") + 0.0
            lower, upper = ends[output]
            ends[output] = (
                [lower, min(upper, limit)] if slopes[output] > 0 else [max(lower, limit), upper]
            )
        return [
            None if upper == -lower == math.inf else spec_between(lower, upper)
            for lower, upper in ends
        ]
    except Exception:  # The caller's functions run here, and only the wording depends on them.
        return None
