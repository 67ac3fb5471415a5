"""A study's settings, their stored form, and the match of a file with a new question."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError, about, nearest_hint
from botorch_ptr.problem.description import describe, parse, require_keys
from botorch_ptr.problem.question import Question
from botorch_ptr.problem.trials import Trial
from botorch_ptr.storage.json_file import JsonFile
from botorch_ptr.study.fit import ModelFactory
from botorch_ptr.study.strategies import BPTLSE, BPTTS, BPTUCB, Lookahead, Strategy
from botorch_ptr.variables import Choices

STRATEGIES: dict[str, Any] = {
    "lookahead": Lookahead,
    "bpt-ucb": BPTUCB,
    "bpt-ts": BPTTS,
    "bpt-lse": BPTLSE,
}
# Stands in for Python code, which a file does not hold.
CUSTOM = "custom"


@dataclass(frozen=True)
class Settings:
    """None means the default. After loading, the model or the strategy may be `CUSTOM`."""

    seed: int = 0
    initial: int | None = None
    strategy: Strategy | str | None = None
    model: ModelFactory | str | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "seed", as_count("seed", self.seed, minimum=0))
        if self.initial is not None:
            object.__setattr__(self, "initial", as_count("initial", self.initial))
        if isinstance(self.strategy, str) and self.strategy != CUSTOM:
            object.__setattr__(self, "strategy", _parse_strategy({"name": self.strategy}))
        if not isinstance(self.strategy, Strategy | str | None):
            raise InputError(
                f"strategy must be a Strategy such as BPTUCB(), not {self.strategy!r}."
            )
        if self.model not in (None, CUSTOM) and (
            not callable(self.model)
            or (hasattr(self.model, "state_dict") and not isinstance(self.model, type))
        ):
            raise InputError(
                "model must be a function that takes train_X and train_Y and returns a fitted "
                f"BoTorch model, not a {type(self.model).__name__}."
            )

    @property
    def factory(self) -> ModelFactory | None:
        if isinstance(self.model, str):
            raise _needed("model")
        return self.model

    @property
    def chooser(self) -> Strategy:
        if isinstance(self.strategy, str):
            raise _needed("strategy")
        return self.strategy or Lookahead()

    def describe(self) -> dict[str, Any]:
        strategy: Any = self.strategy and CUSTOM
        for name, kind in STRATEGIES.items():
            if type(self.strategy) is kind:
                options = asdict(self.strategy)  # type: ignore[call-overload]
                strategy = {"name": name} | {
                    key: value if isinstance(value, str) else float(value)
                    for key, value in options.items()
                }
        model = None if self.model is None else CUSTOM
        return {"seed": self.seed, "initial": self.initial, "strategy": strategy, "model": model}

    @classmethod
    def parse(cls, description: Any) -> Self:
        given = dict(require_keys(description, (), [field.name for field in fields(cls)]))
        if isinstance(given.get("strategy"), Mapping):
            given["strategy"] = _parse_strategy(given["strategy"])
        return cls(**given)


def _parse_strategy(entry: Mapping[str, Any]) -> Strategy:
    if (name := entry.get("name")) not in list(STRATEGIES):
        raise InputError(f"{name!r} is not a strategy. {nearest_hint(name, STRATEGIES)}")
    kind = STRATEGIES[str(name)]
    require_keys(entry, ["name"], [field.name for field in fields(kind)])
    return kind(**{key: value for key, value in entry.items() if key != "name"})


def _needed(argument: str) -> InputError:
    return InputError(
        f"This study was run with a {argument} of your own, which its file cannot hold. Pass it "
        f"again, as in Study.load(path, {argument}=...)."
    )


def stored_setup(file: JsonFile) -> tuple[Question, Settings] | None:
    """The file's latest question and settings, once its trials are known to fit them."""
    if file.setup is None:
        return None
    try:
        setup = require_keys(file.setup, ["question", "settings"])
        question, settings = parse(setup["question"]), Settings.parse(setup["settings"])
        for trial in file.trials:
            with about(f"trial {trial.id}"):
                _check_trial(trial, question)
    except InputError as error:
        raise file.log.damaged(str(error).rstrip(".")) from None
    return question, settings


def setup_event(question: Question, settings: Settings) -> dict[str, Any]:
    """The stored form, as it will read back."""
    return json.loads(json.dumps({"question": describe(question), "settings": settings.describe()}))


def require_same_variables(old: Question, new: Question, source: Any) -> None:
    """Refuse a question that the runs made for `old` cannot answer."""
    before, now = describe(old)["design"], describe(new)["design"]

    def versions(question: Question, name: str) -> Any:
        return getattr(question.conditions.fidelity.get(name), "values", None)

    for name in {**old.variables, **new.variables}:
        if name not in new.variables:
            cause = f"it has a variable {name!r}, which is missing now"
        elif name not in old.variables:
            cause = f"it has no variable {name!r}"
        elif before.get(name) != now.get(name):
            cause = f"{name!r} is {_role(before.get(name))} there, but {_role(now.get(name))} now"
        elif (
            name in old.conditions.tolerances
            and name not in new.conditions.tolerances
            and "values" in now[name]
        ):
            cause = f"{name!r} has a tolerance there, so its runs are not among its choices"
        elif versions(old, name) != versions(new, name):
            cause = f"the fidelities of {name!r} are not those that it has there"
        elif bool(old.variables[name].categories) != bool(new.variables[name].categories):
            cause = f"{name!r} changed between numbers and categories"
        else:
            continue
        raise InputError(
            f"The variables do not match {source}: {cause}. Nothing was changed. Use the same "
            "variables, or start a study at another path and add these runs to it."
        )


def _role(description: Any) -> str:
    return "part of the environment" if description is None else str(description)


def _check_trial(trial: Trial, question: Question) -> None:
    may_be_open = question.conditions.variables if trial.status != "completed" else {}
    required = [name for name in question.variables if name not in may_be_open]
    require_keys(trial.parameters, required, may_be_open)
    for name, value in trial.parameters.items():
        variable = question.variables[name]
        is_listed = name in question.designs.variables or name in question.conditions.fidelity
        if is_listed and isinstance(variable, Choices):
            variable.read_measured(name, value)
        elif isinstance(value, str) and not variable.categories:
            raise InputError(f"{name!r} is {value!r}, which is not a number.")
