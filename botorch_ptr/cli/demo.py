"""Both of the paper's tasks on the infection simulator."""

from itertools import groupby
from typing import Any

import click
import numpy as np

from botorch_ptr.goals import FindDesignSpace, MaximizeProbability
from botorch_ptr.kinds import Continuous
from botorch_ptr.study.study import Study
from botorch_ptr.test_functions import InfectionControl

_RUNS = 40


def run_demo(seed: int) -> None:
    problem = InfectionControl()
    grid, truth = problem.choices[:, 0].numpy(), problem.true_probability(problem.choices).numpy()
    conditions = zip(grid.tolist(), problem.environment.weights.tolist(), strict=True)
    question: dict[str, Any] = {
        "design": {"x": grid},
        "environment": {"w": dict(conditions)},
        "specs": {"risk": problem.spec},
        # The risk repeats where no epidemic starts, and that value is real.
        "kinds": {"risk": Continuous()},
        "seed": seed,
    }

    def simulate(parameters: dict[str, Any]) -> dict[str, float]:
        return {"risk": float(problem.evaluate_true([parameters["x"], parameters["w"]]))}

    click.echo(
        "We choose an infection rate x. The recovery rate w is random, and the risk must stay "
        f"under {problem.spec.limits[1]:g}.\nThe truth comes from all {len(grid) ** 2:,} pairs; "
        f"each task gets {_RUNS} runs.\n\n1. The design most likely to meet the spec"
    )
    study = Study(goal=MaximizeProbability(), **question)
    study.optimize(simulate, _RUNS)
    best = study.recommend()
    at_best = truth[grid == best.design["x"]].item()
    click.echo(
        f"   design       x = {best.design['x']:.3f}"
        f"{'':18}true best: {_spans(grid, truth == truth.max())}\n"
        f"   probability  {best.probability:.3f}, 95% interval {best.interval.lower:.3f} to "
        f"{best.interval.upper:.3f}   true: {at_best:.3f}, of at most {truth.max():.3f}\n\n"
        f"2. Every design that meets it with probability {problem.alpha}"
    )
    study = Study(goal=FindDesignSpace(problem.alpha), **question)
    study.optimize(simulate, _RUNS)
    verdicts = study.design_space()["verdict"].to_numpy()
    for name, members in [
        ("set found", verdicts == "pass"),
        ("undecided", verdicts == "undecided"),
        ("true set", truth >= problem.alpha),
    ]:
        click.echo(f"   {name:12} {members.sum()} of {len(grid)}: {_spans(grid, members)}")


def _spans(grid: np.ndarray, members: np.ndarray) -> str:
    pairs = groupby(zip(members, grid, strict=True), key=lambda pair: pair[0])
    runs = [[x for _, x in run] for inside, run in pairs if inside]
    spans = (
        f"from {run[0]:.3f} to {run[-1]:.3f}" if run[1:] else f"= {run[0]:.3f}" for run in runs
    )
    return ", ".join(f"x {span}" for span in spans) or "none"
