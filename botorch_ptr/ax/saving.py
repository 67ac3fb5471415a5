"""The stored form of the modular generator's options. Ax empties a file that it cannot write."""

from typing import Any

from ax.storage.botorch_modular_registry import register_acquisition_function
from ax.storage.json_store.registry import CORE_DECODER_REGISTRY, CORE_ENCODER_REGISTRY

from botorch_ptr.acquisition.analytic import PTRPosteriorMean, PTRStraddle, PTRUpperConfidenceBound
from botorch_ptr.acquisition.cost import PTRCostLookahead
from botorch_ptr.acquisition.lookahead import PTRKnowledgeGradient, PTRLevelSetLookahead
from botorch_ptr.acquisition.thompson import PTRThompsonSampling
from botorch_ptr.environment import Environment
from botorch_ptr.environment.quantiles import Tolerances
from botorch_ptr.environment.sampling import ImportanceDraws, ObservedDraws, Sampling, SobolDraws
from botorch_ptr.specs import Above, Below, Between
from botorch_ptr.tuning import Effort

_ENVIRONMENT_FIELDS = ("points", "weights", "indices", "sampling", "tolerances", "rho")


def _register(kind: type, fields: Any, build: Any) -> None:
    name = f"PTR{kind.__name__}"
    CORE_ENCODER_REGISTRY[kind] = lambda item: {"__type": name, **fields(item)}
    CORE_DECODER_REGISTRY[name] = build


def _environment(**fields: Any) -> Environment:
    environment = Environment(fields["weights"])
    vars(environment).update(fields, indices=fields["indices"] and tuple(fields["indices"]))
    return environment


for _kind in (Above, Below, Between, Effort, Sampling, SobolDraws, ImportanceDraws, ObservedDraws):
    _register(_kind, vars, _kind)
_register(Tolerances, Tolerances._asdict, Tolerances)
_register(
    Environment, lambda item: {n: getattr(item, n) for n in _ENVIRONMENT_FIELDS}, _environment
)
for _acquisition in (
    PTRPosteriorMean,
    PTRUpperConfidenceBound,
    PTRStraddle,
    PTRThompsonSampling,
    PTRKnowledgeGradient,
    PTRLevelSetLookahead,
    PTRCostLookahead,
):
    register_acquisition_function(_acquisition)
