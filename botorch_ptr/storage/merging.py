"""Move finished runs from an inbox into their storage, each exactly once."""

from collections.abc import Sequence
from dataclasses import replace

from botorch_ptr.errors import InputError, warn
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial, read_run
from botorch_ptr.storage.base import Storage
from botorch_ptr.storage.inbox import Result


def merge(storage: Storage, question: Question, new: Sequence[Trial] = ()) -> list[Trial]:
    """Store the waiting results, and in the same write any `new` trials, which get their ids.

    Call this inside a transaction.
    """
    changes = _changes(storage, results := _waiting(storage, question))
    end = max([len(storage.trials), *(trial.id + 1 for trial in changes)])
    added = [replace(trial, id=number) for number, trial in enumerate(new, end)]
    if changes or added:
        storage.record([*changes, *added])
    storage.inbox.remove(results)
    return added


def as_if_merged(storage: Storage, question: Question) -> list[Trial]:
    """The trials with the waiting results, without a write."""
    copy = Storage(storage.trials)
    copy.record(_changes(storage, _waiting(storage, question)))
    return copy.trials


def _waiting(storage: Storage, question: Question) -> list[Result]:
    results = []
    for result in storage.inbox.waiting():
        done = result.finished
        try:
            read_run(done.parameters, question, complete=done.status == "completed")
        except InputError as error:
            warn(f"A finished run in {storage.folder} fits another problem, and stays: {error}")
        else:
            results.append(result)
    return results


def _changes(storage: Storage, results: Sequence[Result]) -> list[Trial]:
    # A process may have died between storing a result and removing it from the inbox.
    stored = {trial.runner for trial in storage.trials} if results else set()
    changes: dict[int, Trial] = {}
    end = len(storage.trials)
    for started, finished in (result for result in results if result.run_id not in stored):
        current = storage.find(started)
        if current is not None and current.status == "pending" and current.id not in changes:
            # A crash says nothing to whoever has taken the trial over.
            if finished.outcomes or current.runner in (None, started.runner):
                changes[current.id] = replace(finished, id=current.id)
        elif finished.outcomes:  # Someone finished or removed it meanwhile.
            again = replace(finished, id=end)
            # A second result under the same random conditions would not be a fresh draw.
            changes[end] = replace(again, purpose="search", verifies=None) if current else again
            end += 1
    return list(changes.values())
