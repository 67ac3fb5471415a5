"""Checks of a fit against its runs, and the reasons that they give to doubt an answer."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
import torch
from scipy import special, stats
from torch import Tensor

from botorch_ptr.formulas.nodes import evaluate
from botorch_ptr.kinds import CONTINUOUS, strictness_note
from botorch_ptr.measure.adaptive import COARSE, AdaptiveSum
from botorch_ptr.measure.crashes import mass_behind_crashes
from botorch_ptr.measure.ptr import PTRMeasure
from botorch_ptr.measure.tails import log_failing, tail_environment
from botorch_ptr.models.mixture import GPMixture
from botorch_ptr.posterior.base import Moments
from botorch_ptr.problem.decoding import UNUSABLE
from botorch_ptr.problem.trials import REFUSAL, Trial, is_missing
from botorch_ptr.study.answers import Answers, describe_design
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.verification import Verification, WeightedVerification
from botorch_ptr.tuning import ANSWERING, DOUBTS, INTEGRATION
from botorch_ptr.variables import take, to_columns

COLUMNS = ["id", "outcome", "value", "predicted", "low", "high", "z", "chance_of_verdict"]
_Z_95, _QUANTILES = 1.96, 1000
_SURPRISING = f"abs(z) > {DOUBTS.surprising_z} and chance_of_verdict < {DOUBTS.surprising_chance}"


def leave_one_out(fit: Fit) -> pd.DataFrame:
    """A row for each run and outcome. It is empty for a model of the user's own."""
    tables = []
    for name in fit.question.outcomes:
        if not isinstance(model := fit.regression(name).mode(), GPMixture):
            continue
        known, spec = np.isfinite(fit.values[name]), fit.spec(name)
        values, (mean, deviation) = fit.values[name][known], model.leave_one_out()
        kind, sides = model.kind, zip(spec.limits, (1, -1), strict=True)
        limits = [
            model.warp(kind.latent_limit(h, side) if np.isfinite(h) else h) for h, side in sides
        ]
        lower, upper = (special.ndtr((limit - mean) / deviation) for limit in limits)
        # A tied value is as far from a prediction as the nearest latent value that gives it.
        nearest = mean.clip(*model.warp(kind.intervals(values)).T)
        columns = [
            np.array([trial.id for trial in fit.trials])[known],
            name,
            values,
            *(
                model.warp.inverse(mean + z * deviation).clip(*kind.extent)
                for z in (0, -_Z_95, _Z_95)
            ),
            (nearest - mean) / deviation,
            np.where(spec.passes(values), upper - lower, 1 - upper + lower)
            if fit.readers(name) in ([], [name])
            else _chances_of_formulas(fit, name, model, mean, deviation),
        ]
        tables.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)


def _chances_of_formulas(
    fit: Fit, name: str, model: GPMixture, mean: np.ndarray, deviation: np.ndarray
) -> np.ndarray:
    """The chances of the runs' verdicts, where the formulas' other operands are as they were."""
    question, known = fit.question, np.isfinite(fit.values[name])
    scores = special.ndtri((np.arange(_QUANTILES)[:, None] + 0.5) / _QUANTILES)
    values = {own: column[known] for own, column in (fit.runs | fit.values).items()}
    values[name] = model.warp.inverse(mean + scores * deviation).clip(*model.kind.extent)
    misses = np.zeros(values[name].shape, dtype=bool)
    for own in fit.readers(name):
        result = evaluate(question.derived.formula_of(own), values)
        misses |= ~np.isnan(result) & ~question.specs[own].passes(result)
    return (misses == fit.misses(name)[known]).mean(axis=0)


def reasons_to_doubt(answers: Answers, least_runs: int) -> list[str]:
    """Everything that a reader of the answer should be told."""
    fit = answers.fit
    fewest = min(map(fit.count, fit.question.outcomes))
    if fewest < least_runs:
        return [f"The answer rests on only {fewest} runs. Make at least {least_runs} first."]
    names = [name for name, columns in fit.encoding.columns.items() for _ in columns]
    outcomes = fit.question.judged
    return [
        *_beyond_the_runs(fit),
        *(list(_unseen_failures(answers)) or answers.policy.doubts(names=names, outcomes=outcomes)),
        *_odd_values(fit),
        *_left_out(fit),
        *_misfits(fit),
        *_failures_taken_for_noise(answers),
        *_swings(answers, least_runs),
    ]


def contradictions(answers: Answers, results: Sequence[Verification]) -> Iterator[str]:
    """Check the model against fresh runs, of which it has seen at most some.

    A spec with an α of its own is checked alone too, since a lax one would hide its failures.
    """
    specs = list(answers.fit.question.specs)
    for whole in results:
        X = answers.fit.features(to_columns([whole.design], list(whole.design)))
        parts = [(f" on {name}", [specs.index(name)], own) for name, own in whole.specs.items()]
        for subject, outputs, result in [("", None, whole), *parts]:
            if not (runs := result.runs - result.unknown):
                continue
            lowest = float(answers.policy.choose().summarize(X, ANSWERING.level, outputs).lower)
            if isinstance(result, WeightedVerification):
                estimate = f"{result.failures.known:.2g}"
                found = f"Verification runs put the failure probability{subject} at {estimate}"
                chance = result.failures.chance_of_at_most(1 - lowest)
            else:
                found = f"{runs - result.passes} of {runs} verification runs failed{subject}"
                chance = stats.binom.cdf(result.passes, runs, lowest)
            is_overruled = result.refuted and result.alpha is not None and lowest >= result.alpha
            if chance < DOUBTS.contradiction or is_overruled:
                place = f"at {describe_design(whole.design)}" if whole.design else "there"
                yield (
                    f"{found}, which contradicts the model's failure probability of at most "
                    f"{1 - lowest:.2g} {place}. Trust the verification. If repeats of a run "
                    "differ, name the outcome in scatter."
                )


def refusals(trials: Sequence[Trial]) -> Iterator[str]:
    """Results that could not be read are often the failures."""
    if ids := [t.id for t in trials if t.status == "failed" and REFUSAL in (t.error or "")]:
        yield (
            f"The results of the trials {ids[:12]} were refused, and are not in the model. If they "
            "are failures, the probability is too high. Read their errors, and tell them again."
        )


def unusable_results(runs: Sequence[Trial]) -> Iterator[str]:
    """The same for decoded trials in which a formula met text, or other data that is no curve."""
    if odd := [run for run in runs if (run.error or "").startswith(UNUSABLE)]:
        yield (
            f"{odd[0].error} So it counts as not measured, in the trials {[t.id for t in odd[:12]]}"
            ". If those are failures, the probability is too high. Add them again as BROKEN."
        )


def crashes(answers: Answers, runs: Sequence[Trial]) -> Iterator[str]:
    """A simulator that crashes under harsh conditions hides whatever happens there."""
    fit, names = answers.fit, list(answers.fit.question.variables)
    if all(run.status != "failed" for run in runs):
        return
    # Not the model's runs, which hold only some of those that verify.
    runs = [
        run
        for run in runs
        if REFUSAL not in (run.error or "")
        and all(
            n in run.parameters and fit.encoding.can_encode(n, run.parameters[n]) for n in names
        )
    ]
    if not (crashed := [run for run in runs if run.status == "failed"]):
        return

    def rows(some: Sequence[Trial]) -> Tensor:
        return fit.features(to_columns([run.parameters for run in some], names))

    choice, masses = answers.policy.choose(), np.zeros(len(crashed))
    # A run shows nothing of an outcome that it lacks.
    for valued in {
        tuple(i for i, run in enumerate(runs) if not is_missing(run.outcomes.get(name)))
        for name in fit.question.outcomes
    } - {()}:
        both = rows([runs[i] for i in valued]), rows(crashed)
        own = mass_behind_crashes(choice.measures.search, choice.design, *both, fit.seed)
        masses = np.maximum(masses, own.cpu().numpy())
    least = DOUBTS.far_likelier * max(answers.policy.claimed_failure(), DOUBTS.least_failure)
    if ids := [trial.id for trial, mass in zip(crashed, masses, strict=True) if mass > least]:
        yield (
            f"The trials {ids[:12]} crashed under conditions that no completed run reaches, which "
            f"have a probability near {max(masses):.1g}. Crashes do not count as failures. If "
            "these are failures, return BROKEN for them. If not, run those conditions again."
        )


@torch.no_grad()
def _failures_taken_for_noise(answers: Answers) -> Iterator[str]:
    fit = answers.fit
    explained = {*fit.question.noise, *fit.question.declared.scatter}
    for output, spec in enumerate(fit.question.specs):
        for name in fit.question.operands(spec):
            is_plain = name not in explained and fit.kinds[name] == CONTINUOUS
            if is_plain and isinstance(model := fit.regression(name).mode(), GPMixture):
                yield from _failing_noise(answers, output, name, model.members[0].noise.mean())


def _failing_noise(answers: Answers, output: int, name: str, noise: float) -> Iterator[str]:
    fit = answers.fit
    if (noisy := np.isfinite(fit.values[name]) & fit.misses(name)).sum() < 2:
        return  # A single one is reported as a surprise.
    environment = fit.environment(fit.question.conditions.points(INTEGRATION.report_points, seed=0))
    measure = PTRMeasure(fit.model("mode"), environment, list(fit.question.specs.values()))
    belief, position = measure.only([output]).belief, fit.question.judged.index(name)
    blocks = belief.snapshot.blocks
    at_runs = belief.rule.chances([block.posterior.marginals(fit.train_X) for block in blocks])
    noisy &= at_runs.failing.ravel().cpu().numpy() < 0.5
    if noisy.sum() >= 2:
        moments = belief.moments(answers.policy.choose().design)
        pairs = zip(blocks, moments, strict=True)
        noisier = [Moments(m, v + noise * (position in own.outputs)) for own, (m, v) in pairs]
        without, counted = (
            float(belief.rule.chances(own).failing.ravel() @ belief.layout.weights)
            for own in (moments, noisier)
        )
        highest = answers.policy.claimed_failure(output)
        if counted - without > (DOUBTS.far_likelier - 1) * max(highest, DOUBTS.least_failure):
            yield (
                f"{noisy.sum()} runs fail {name!r} by what the model takes for measurement noise, "
                "which does not count as failure. If repeats really differ, name it in scatter: "
                f"it then fails with a probability near {counted:.1g}. If not, state its noise."
            )


def _odd_values(fit: Fit) -> Iterator[str]:
    for name in fit.question.judged:
        if note := strictness_note(repr(name), fit.kinds[name], fit.spec(name).limits):
            yield note
        if (code := fit.suspected_code(name)) is not None:
            exact = repr(float(code)).removesuffix(".0")  # A rounded code would match no run.
            verdict = "failures" if fit.misses(name)[fit.values[name] == code].all() else "passes"
            yield (
                f"{name!r} is {code:g} in {(fit.values[name] == code).sum()} runs, which count as "
                f"{verdict}. If that is an error code, state "
                f'codes={{{name!r}: {{{exact}: "broken"}}}}, or "failed" for a crash. If it is '
                "real, state the outcome's kind."
            )


def _swings(answers: Answers, least_runs: int) -> Iterator[str]:
    fit, choice = answers.fit, answers.policy.choose()
    earlier = fit.before(DOUBTS.swing_runs)
    if not choice.measures.in_the_tails or min(map(earlier.count, fit.values)) < least_runs:
        return
    search = choice.measures.search.replace(model=earlier.model("mode"))
    for own, allowed in answers.policy.claims:
        before = AdaptiveSum(search.only(own), fit.seed)
        then = 1 - float(before(choice.design, ANSWERING.level, COARSE).mean)
        now, most, least = (
            1 - float(part) for part in choice.summarize(choice.design, ANSWERING.level, own)[:3]
        )
        is_steady = least / DOUBTS.swing <= then <= most * DOUBTS.swing
        if not is_steady and max(then, now) > max(allowed, DOUBTS.least_failure):
            spec = "" if own is None else f" for {list(fit.question.specs)[own[0]]!r}"
            yield (
                f"The fit has not settled: {DOUBTS.swing_runs} runs ago it put this design's "
                f"failure probability{spec} at {then:.1e}, and now at {now:.1e}. Add runs until it "
                "stays."
            )
            return


def _left_out(fit: Fit) -> Iterator[str]:
    for name, marked in fit.left_out.items():
        if ids := [trial.id for trial, out in zip(fit.trials, marked, strict=True) if out]:
            yield (
                f"The trials {ids[:12]} pass {name!r} with an infinite or extreme value, and were "
                "left out of the model. If they are real, give them a number just beyond the "
                "others."
            )


def _unseen_failures(answers: Answers) -> Iterator[str]:
    fit = answers.fit
    if not fit.question.conditions.limits or not answers.policy.choose().measures.in_the_tails:
        return
    conditions, design = fit.question.conditions, answers.policy.choose().design
    measure = answers.policy.measures.search
    environment = tail_environment([measure], design, INTEGRATION.report_points, fit.seed)
    points = fit.encoding.points_of(environment)
    nominal = take(fit.encoding.designs(design), np.zeros(len(points.weights), dtype=int))
    moved = conditions.runnable(runs := conditions.runs(nominal, points.columns), {})
    beyond = np.zeros(len(points.weights), dtype=bool)
    for name in conditions.limits:
        beyond |= moved[name] != runs[name]
    failures = points.weights * log_failing(measure, design, environment)[0].exp().cpu().numpy()
    if failures[beyond].sum() >= failures.sum() / 2:
        yield (
            f"Most of the predicted failures lie beyond the limits on {list(conditions.limits)}, "
            "where nothing can be run. The failure probability is an extrapolation, and may be as "
            f"high as {failures[~beyond].sum() + points.weights[beyond].sum():.1e}."
        )


def _misfits(fit: Fit) -> Iterator[str]:
    for name, runs in leave_one_out(fit).groupby("outcome", sort=False):
        if len(runs) < DOUBTS.least_runs or runs["value"].nunique() == 1:
            continue
        surprises = runs.query(_SURPRISING)["id"].tolist()
        gross = (runs["value"] - runs["predicted"]).abs() > DOUBTS.gross_miss * runs["value"].std()
        misses = fit.misses(str(name))[np.isfinite(fit.values[str(name)])]
        failed = runs[gross & misses].query(_SURPRISING)
        random = name in fit.question.declared.scatter or fit.kinds[str(name)] != CONTINUOUS
        if (
            not random
            and runs["predicted"].rank().corr(runs["value"].rank()) < DOUBTS.least_correlation
        ):
            yield (
                f"The model can hardly predict {name!r} from the other runs. It may be mostly "
                "noise, or depend on something that is not a variable. Add runs or that variable."
            )
        elif len(surprises) > DOUBTS.most_surprises * len(runs):
            yield (
                f"The model does not fit {name!r}: without them, it would have been sure of the "
                f"wrong verdict on the trials {surprises[:12]}. Check those for mistakes. If they "
                "are right, the outcome has jumps, and the intervals may be too narrow."
            )
        elif len(failed):
            yield (
                f"The trials {failed['id'].tolist()[:12]} fail {name!r} where all other runs point "
                "to a clear pass. They may show a new failure mode, whose extent is not known yet. "
                "Check them for mistakes, and add runs."
            )


def _beyond_the_runs(fit: Fit) -> Iterator[str]:
    columns, weights, _ = fit.question.conditions.points(INTEGRATION.report_points, seed=0)
    for name in (name for name in fit.question.modelled_variables if name in columns):
        axis, values = fit.encoding.axes[name], columns[name]
        likely, tried = axis.encode(values), axis.encode(fit.runs[name])
        low, high = tried.min(axis=0), tried.max(axis=0)
        margin = DOUBTS.margin * (high - low) + 1e-9
        beyond = ((likely < low - margin) | (likely > high + margin)).any(axis=1)
        if (mass := weights[beyond].sum()) <= DOUBTS.most_mass_beyond:
            continue
        if fit.question.variables[name].categories:
            extent = f"no run used {', '.join(map(repr, dict.fromkeys(values[beyond])))}"
        else:
            extent = f"the runs cover {np.min(fit.runs[name]):.4g} to {np.max(fit.runs[name]):.4g}"
        yield (
            f"{mass:.0%} of the distribution of {name!r} lies beyond the data: {extent}. There "
            "the answer is an extrapolation. Add runs under those conditions."
        )
