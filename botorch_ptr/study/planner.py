"""Choose the next run: from a space-filling start, and then by the strategy."""

from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile

import numpy as np
from scipy import special
from torch import Tensor

from botorch_ptr.environment.quadrature import sobol_uniforms
from botorch_ptr.errors import InputError, NothingLeftError
from botorch_ptr.policies.plan import since_the_plan
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.settable import settable
from botorch_ptr.problem.trials import Trial
from botorch_ptr.seeds import derive_seed, seeded
from botorch_ptr.study.fit import Fit
from botorch_ptr.study.search import Search
from botorch_ptr.study.settings import Settings
from botorch_ptr.study.strategies import Lookahead
from botorch_ptr.tuning import SPENDING, SUGGESTING
from botorch_ptr.variables import Value, count, row_of, take

_LEAST_VALUES = 3
_SPARE_POINTS = 64
_MOST_EXTRA_DIGITS = 5
_START, _TRIAL = 0, 1


def most_inputs(question: Question) -> int:
    """The number of variables of the outcome that has the most."""
    most = max(len(question.inputs_of(name)) for name in question.outcomes)
    return most - len(question.conditions.fidelity)


def start_size(question: Question, settings: Settings) -> int:
    """The number of space-filling runs."""
    points = int(np.clip(2 * most_inputs(question) + 1, *SUGGESTING.start))
    return settings.initial or points + SPENDING.paired_runs * _higher_fidelities(question)


def _higher_fidelities(question: Question) -> int:
    return max((len(own.values) - 1 for own in question.conditions.fidelity.values()), default=0)


def _start_of(question: Question, settings: Settings, number: int) -> tuple[int, dict[str, Value]]:
    """A trial's place among the space-filling points, and its fidelities.

    The points are run at the lowest fidelity, and then the first few again at each higher one.
    """
    size, higher = start_size(question, settings), _higher_fidelities(question)
    if not higher or number >= size:
        return number, {}
    pairs = min(SPENDING.paired_runs, size // (higher + 1))
    level, place = 0, number
    if (later := number - (size - pairs * higher)) >= 0:
        level, place = 1 + later // pairs, later % pairs
    versions = question.conditions.fidelity.items()
    return place, {name: own.values[min(level, len(own.values) - 1)] for name, own in versions}


def least_runs_to_trust(question: Question, settings: Settings) -> int:
    """With fewer, the runs could not even show that a linear trend is wrong."""
    return settings.initial or max(start_size(question, settings), most_inputs(question) + 2)


def least_values(question: Question, settings: Settings) -> int:
    """The number of values that each outcome needs before it is modelled."""
    return min(_LEAST_VALUES, start_size(question, settings))


def propose(
    question: Question,
    fit: Callable[[], Fit],
    trials: Sequence[Trial],
    settings: Settings,
    conditions: Mapping[str, Value],
    searches: dict[int, Search],
) -> dict[str, Value]:
    """The parameters of the trial after `trials`. Observed variables not given stay open.

    Args:
        searches: Keeps a search for the next calls of one batch. It only saves time.
    """
    seed = derive_seed(settings.seed, _TRIAL, len(trials))
    left_open = [name for name in question.conditions.observed if name not in conditions]
    levels = np.random.default_rng(seed).random((1, question.conditions.dimension))
    imagined = row_of(question.conditions.quantile(levels), 0) if left_open else {}
    today = {name: imagined[name] for name in left_open} | dict(conditions)
    started = sum(trial.status != "failed" for trial in trials) >= start_size(question, settings)
    try:
        if started and min(map(fit().top_count, question.outcomes)) >= least_values(
            question, settings
        ):
            # Open conditions are imagined anew for each run, and a subclass may have no plan.
            shares = type(settings.chooser) is Lookahead and not left_open
            first = len(trials) - (since_the_plan(_last_pending(trials)) if shares else 0)
            if first not in searches:
                searches.clear()
                unfinished = [trial for trial in trials[:first] if trial.status != "completed"]
                own_seed = derive_seed(settings.seed, _TRIAL, first)
                searches[first] = Search(fit(), unfinished, today, own_seed)
            exact = _suggest(searches[first], settings, trials[first:])
            parameters = _new_and_settable(question, exact, trials, today)
        else:
            place, fidelities = _start_of(question, settings, len(trials))
            seed = derive_seed(settings.seed, _START)
            try:
                parameters = _fill_space(question, fit, trials, fidelities | today, place, seed)
            except NothingLeftError:  # A small problem may have used up one fidelity.
                parameters = _fill_space(question, fit, trials, today, place, seed)
    except NothingLeftError:
        raise NothingLeftError(
            "Every possible experiment has been run or is pending, so the answer cannot improve. "
            "If repeats would give other results, state their noise with Study(noise=...)."
        ) from None
    return {name: value for name, value in parameters.items() if name not in left_open}


def _new_and_settable(
    question: Question, exact: dict[str, Value], trials: Sequence[Trial], today: Mapping[str, Value]
) -> dict[str, Value]:
    """Round a run, but not so far that it becomes an earlier one."""
    for extra_digits in range(_MOST_EXTRA_DIGITS):
        if not _was_run(
            question, parameters := settable(question, exact, today, extra_digits), trials
        ):
            return parameters
    return settable(question, exact, today)  # It was meant as a replicate.


def _was_run(question: Question, parameters: Mapping[str, Value], trials: Sequence[Trial]) -> bool:
    return _settings(question, parameters) in (_settings(question, t.parameters) for t in trials)


def _settings(question: Question, parameters: Mapping[str, Value]) -> tuple[Value | None, ...]:
    """The parameters that can change a run's outcomes."""
    return tuple(map(parameters.get, question.modelled_variables))


def _last_pending(trials: Sequence[Trial]) -> int:
    """The number of pending trials at the end, which form the batch so far."""
    return sum(1 for _ in takewhile(lambda trial: trial.status == "pending", reversed(trials)))


def _suggest(search: Search, settings: Settings, later: Sequence[Trial]) -> dict[str, Value]:
    strategy, d = settings.chooser, search.fit.encoding.d
    with seeded(search.seed, search.fit.device):
        row = search.plan.next_run(search.rows_of(later)) if later else strategy.suggest(search)
    if not isinstance(row, Tensor) or row.numel() != d or not row.isfinite().all():
        raise InputError(f"{strategy!r} must suggest one finite row of {d} columns, not {row!r}.")
    return search.parameters(row.reshape(1, d))


def _fill_space(
    question: Question,
    fit: Callable[[], Fit],
    trials: Sequence[Trial],
    today: Mapping[str, Value],
    place: int,
    seed: int,
) -> dict[str, Value]:
    designs, conditions = question.designs, question.conditions
    n, k, rest = place + _SPARE_POINTS, len(designs.variables), slice(place, None)
    levels = sobol_uniforms(n, k + conditions.dimension, seed)[rest, k:]
    if question.expects_rare_failures:
        variance = 1 + SUGGESTING.start_excess / max(conditions.dimension, 1)
        levels = special.ndtr(min(variance**0.5, SUGGESTING.wider_start) * special.ndtri(levels))
    drawn = conditions.runnable(conditions.quantile(levels), today)
    tables = [conditions.runs(take(designs.sample(n, seed), rest), drawn)]
    if designs.listed is not None and conditions.support is not None:
        points = conditions.runnable(conditions.support.columns, today)
        n_x, n_w = count(designs.listed), count(points)
        cells = np.arange(min(n_x * n_w, 2**16))
        tables.append(
            conditions.runs(take(designs.listed, cells % n_x), take(points, cells // n_x))
        )
    if not _was_run(question, first := settable(question, row_of(tables[0], 0), today), trials):
        return first
    taken = {_settings(question, trial.parameters) for trial in trials}
    for table in tables:
        for row in range(count(table)):
            run = settable(question, row_of(table, row), today)
            if _settings(question, run) not in taken:
                return run
    if fit().noisy:
        return first
    raise NothingLeftError
