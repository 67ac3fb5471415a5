"""The paper's three algorithms solve the paper's problems."""

import pytest
import torch

import botorch_ptr as ptr
from botorch_ptr import schedules
from botorch_ptr import test_functions as problems


def run(problem, acquisition, budget, stop=lambda measure: False):
    first = problem.choices[len(problem.choices) // 5], problem.environment.points[30]
    rows = torch.cat(first).unsqueeze(0)
    values = problem(rows)
    while True:
        acqf = acquisition(problem.make_model(rows, values), problem.environment, problem.spec)
        if len(rows) == budget or stop(acqf.measure):
            return acqf.measure, len(rows)
        new, _ = ptr.optimize_two_stage(acqf, choices=problem.choices)
        rows, values = torch.cat([rows, new]), torch.cat([values, problem(new)])


@pytest.mark.parametrize("algorithm", ["ucb", "thompson"])
@pytest.mark.parametrize(
    "kind, best",
    [
        (problems.McCormick, 0.8120),
        (problems.Rosenbrock, 0.881),
        (problems.InfectionControl, 0.976),
    ],
)
def test_optimization_finds_the_best_design(algorithm, kind, best):
    problem = kind()

    def acquisition(*arguments):
        if algorithm == "ucb":
            return ptr.PTRUpperConfidenceBound(*arguments)
        return ptr.PTRThompsonSampling(*arguments, problem.choices)

    measure, _ = run(problem, acquisition, budget=60)
    found = ptr.recommend(measure)
    assert problem.true_probability(found.x).item() == pytest.approx(best, abs=1e-3)
    assert found.probability.item() == pytest.approx(best, abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind, size",
    [(problems.Himmelblau, 19), (problems.GoldsteinPrice, 12), (problems.InfectionControl, 19)],
)
def test_level_set_estimation_stops_at_the_true_set(kind, size):
    problem = kind()

    def verdicts(measure):
        return ptr.classify(measure(problem.choices).interval(1.5), problem.alpha)

    measure, _ = run(
        problem,
        lambda *arguments: ptr.PTRStraddle(*arguments, problem.alpha),
        budget=200,
        stop=lambda measure: verdicts(measure).finished,
    )
    truth = problem.true_probability(problem.choices) >= problem.alpha
    assert verdicts(measure).finished and truth.sum() == size
    assert torch.equal(verdicts(measure).above, truth)


def test_the_guaranteed_schedule_stops_with_an_epsilon_accurate_set():
    problem, epsilon, delta = problems.GPDraw(4), 0.1, 0.1
    problem.choices = X = problem.choices[::7]
    eta = schedules.lse_eta(n_designs=len(X), epsilon=epsilon, delta=delta, prior_std=1.0)

    def beta(t):
        return schedules.lse_beta(t, n_designs=len(X), delta=delta)

    def verdicts(measure):
        interval = measure(X).interval(beta(len(measure.belief.snapshot.training_rows)))
        return ptr.classify(interval, 0.5, epsilon)

    def acquisition(model, *arguments):
        return ptr.PTRStraddle(model, *arguments, 0.5, beta(len(model.train_targets)), eta=eta)

    measure, _ = run(problem, acquisition, 150, lambda measure: verdicts(measure).finished)
    result, truth = verdicts(measure), problem.true_probability(X)
    assert result.finished and result.above.any() and result.below.any()
    assert (truth[result.above] > 0.5 - epsilon).all() and (
        truth[result.below] < 0.5 + epsilon
    ).all()


def test_optimization_over_continuous_designs():
    problem = problems.McCormick()
    rows = 2 * torch.rand(4, 2, dtype=torch.float64) - 1
    for _ in range(16):
        model = problem.make_model(rows, problem.evaluate_true(rows))
        acqf = ptr.PTRUpperConfidenceBound(model, problem.environment, problem.spec)
        new, _ = ptr.optimize_two_stage(acqf, problem.bounds, num_restarts=2, raw_samples=64)
        rows = torch.cat([rows, new])
    found = ptr.recommend(acqf.measure, problem.bounds)
    assert problem.true_probability(found.x) > 0.79
