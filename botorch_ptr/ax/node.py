"""Let an Ax `Client` run a study's experiments."""

import json
import math
from dataclasses import replace
from typing import Any

import numpy as np
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig, RangeParameterConfig
from ax.generation_strategy.external_generation_node import ExternalGenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_ptr.checks import as_device
from botorch_ptr.errors import InputError, warn
from botorch_ptr.problem.description import parse
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import BROKEN, Trial, read_run
from botorch_ptr.storage.base import Storage
from botorch_ptr.study.settings import Settings, require_same_variables, setup_event
from botorch_ptr.study.study import Study
from botorch_ptr.variables import Choices, Range, Value, Variable

# A metric of this name with the value 1 says that the outcomes without a number broke.
BROKEN_METRIC = "broken"
_LEAST_WIDTH = 1e-4
# Ax saves outcomes to ten decimals, which leaves under four digits of any below this.
_LEAST_SAVED = 1e-6


class PTRGenerationNode(ExternalGenerationNode):
    """Suggests what `study` would, given the trials of the Ax experiment.

    Args:
        study: Gives the question and the settings. Ax keeps the trials, so it must have none.
    """

    def __init__(self, study: Study) -> None:
        super().__init__(name="PTR", should_deduplicate=False)
        if study.trials:
            raise InputError(
                "The study has trials, which Ax would not know of. Pass one without any, and give "
                "the runs to client.attach_trial and client.complete_trial."
            )
        if measured := [n for n in study.question.outcomes if n in study.question.derived.measured]:
            raise InputError(
                f"{measured[0]!r} reduces a curve or is a function, and Ax keeps single numbers "
                "only. Compute it in your simulator, and report it as an outcome."
            )
        self.question, self.settings, self.device = study.question, study.settings, study.device
        self._study, self._conditions = study, dict[str, Value]()

    def study_of(self, experiment: Any, data: Any = None) -> Study:
        """A study with the experiment's trials."""
        question = _within_search_space(self.question, experiment.search_space.parameters)
        table = (experiment.lookup_data() if data is None else data).df
        results: dict[tuple[int, str], dict[str, Any]] = {}
        for row in table.itertuples():
            results.setdefault((row.trial_index, row.arm_name), {})[row.metric_name] = row.mean
        for name, own in table.groupby("metric_name") if len(table) else ():
            if name in question.reported and 0 < own["mean"].abs().max() < _LEAST_SAVED:
                warn(f"Ax saves only ten decimals of {name!r}. Report it in smaller units.")
        study = Study.from_parts(question, self.settings, storage := Storage(), self.device)
        for index, trial in experiment.trials.items():
            for arm in trial.arms:
                parameters = read_run(arm.parameters, question)
                storage.record([pending := Trial(len(storage.trials), parameters)])
                if trial.status.is_completed:
                    study.tell(pending, _outcomes(results.get((index, arm.name), {}), question))
                elif trial.status.is_terminal:
                    study.fail(pending, f"Ax marked it as {trial.status.name}.")
        return study

    def update_generator_state(self, experiment: Any, data: Any) -> None:
        self._study = self.study_of(experiment, data)

    def get_next_candidate(self, pending_parameters: list[Any]) -> dict[str, Value]:
        (trial,) = self._study.ask(conditions=self._conditions)
        if open_names := self.question.variables.keys() - trial.parameters.keys():
            raise InputError(
                f"Ax needs a value for {sorted(open_names)}. Pass today's as fixed_parameters."
            )
        return trial.parameters

    def _gen(self, *args: Any, **kwargs: Any) -> Any:
        # The base class would drop fixed parameters in silence.
        fixed = kwargs.get("fixed_features")
        self._conditions = {} if fixed is None else dict(fixed.parameters)
        return super()._gen(*args, **kwargs)


def make_client(study: Study) -> Any:
    """An Ax `Client` whose parameters are the study's variables, and which suggests as it would."""
    client, question = Client(), study.question
    parameters = [
        _parameter(name, variable, name in question.designs.variables)
        for name, variable in question.variables.items()
    ]
    client.configure_experiment(parameters=parameters)
    # Ax wants an objective, which the node never reads.
    metrics = [*question.reported, BROKEN_METRIC]
    objective = next(filter(_can_be_an_objective, metrics))
    client.configure_optimization(objective=objective)
    client.configure_tracking_metrics([name for name in metrics if name != objective])
    client.set_generation_strategy(GenerationStrategy(nodes=[PTRGenerationNode(study)]))
    return client


def restore(client: Any, study: Study) -> None:
    """Give a loaded client its study again, if that has a cost, model or strategy of your own."""
    node = _node_of(client)
    require_same_variables(node.question, study.question, "this client")
    node.question, node.settings, node.device = study.question, study.settings, study.device


def study_of(client: Any) -> Study:
    """The client's runs as a study. Use its `recommend`: Ax's own best point is one lucky run."""
    return _node_of(client).study_of(client._experiment)


def _can_be_an_objective(name: str) -> bool:
    """Ax parses the name as a formula, in which `yield`, `S` and `CL/CD` mean other things."""
    try:
        probe = Client()
        probe.configure_experiment(parameters=[RangeParameterConfig("x", (0, 1), "float")])
        probe.configure_optimization(objective=name)
        return list(probe._experiment.metrics) == [name]
    except Exception:  # sympy raises almost anything.
        return False


def _node_of(client: Any) -> PTRGenerationNode:
    for node in getattr(client._maybe_generation_strategy, "_nodes", ()):
        if isinstance(node, PTRGenerationNode):
            return node
    raise InputError("This client has no PTRGenerationNode. Create it with make_client(study).")


def _outcomes(metrics: dict[str, Any], question: Question) -> dict[str, Any]:
    blank = BROKEN if metrics.pop(BROKEN_METRIC, 0) == 1 else None
    known = {name: value for name, value in metrics.items() if not math.isnan(value)}
    return dict.fromkeys(question.reported, blank) | known


def _parameter(name: str, variable: Variable, is_design: bool) -> Any:
    if isinstance(variable, Choices) and (is_design or variable.categories):
        kinds = {type(value) for value in variable.values}
        if len(kinds) > 1 and kinds & {str, bool}:
            raise InputError(f"Ax needs the choices of {name!r} to have one type. Make them text.")
        kind = float if len(kinds) > 1 else kinds.pop()
        values = [kind(value) for value in variable.values]
        return ChoiceParameterConfig(name, values, kind.__name__, not variable.categories)
    low, high = variable.quantile(np.array([0.0, 1.0]))
    whole = isinstance(variable, Range) and variable.integer
    # Ax refuses a narrow range. It only checks values against these bounds, so wider ones do.
    bounds = (float(low), max(float(high), float(low) + (_LEAST_WIDTH if high > low else 1)))
    return RangeParameterConfig(name, bounds, "int" if whole else "float")


def _within_search_space(question: Question, parameters: Any) -> Question:
    """Take Ax's bounds on w as hard limits where they are narrower than p(w)."""
    if set(parameters) != set(question.variables):
        raise InputError(
            f"The Ax experiment has the parameters {sorted(parameters)}, but the study has "
            f"{sorted(question.variables)}. Give both the same design and environment."
        )
    limits = dict(question.conditions.limits)
    for name, variable in question.conditions.variables.items():
        if hasattr(parameters[name], "lower") and name not in limits:
            low, high = variable.quantile(np.array([0.0, 1.0]))
            if parameters[name].lower > low or parameters[name].upper < high:
                limits[name] = Range(parameters[name].lower, parameters[name].upper)
    limits = {n: limit for n, limit in limits.items() if n not in question.conditions.observed}
    return replace(question, conditions=replace(question.conditions, limits=limits))


def _encode(node: PTRGenerationNode) -> dict[str, Any]:
    setup = json.dumps(
        {"version": 1, "device": str(node.device), **setup_event(node.question, node.settings)}
    )
    return {"__type": PTRGenerationNode.__name__, "setup": setup}


def _decode(setup: str) -> PTRGenerationNode:
    stored = json.loads(setup)
    if stored["version"] != 1:
        raise InputError("This client was saved by a newer botorch-ptr. Upgrade it.")
    parts = parse(stored["question"]), Settings.parse(stored["settings"])
    try:
        device = as_device(stored.get("device"))
    except InputError:
        warn(f"This client ran on {stored['device']}, which is not here. It now uses the CPU.")
        device = as_device(None)
    return PTRGenerationNode(Study.from_parts(*parts, Storage(), device))


# Saving a client with an unregistered node fails after it has emptied the file.
CORE_ENCODER_REGISTRY[PTRGenerationNode] = _encode
CORE_DECODER_REGISTRY[PTRGenerationNode.__name__] = _decode
