"""How a study looks for its answer, and the stored form of that."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from botorch_ptr.checks import as_count
from botorch_ptr.errors import InputError, nearest_hint
from botorch_ptr.problem.description import require_keys
from botorch_ptr.study.fit import ModelFactory
from botorch_ptr.study.lookahead import Lookahead
from botorch_ptr.study.strategies import BPTLSE, BPTTS, BPTUCB, Strategy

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
