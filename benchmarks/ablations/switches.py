"""Each heuristic and tuned constant, with the goal that it serves and a way to switch it off.

A size cannot be switched off, so it is cut to a quarter. A prior is made four times as wide.
"""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest.mock import patch

import botorch_ptr as ptr
from botorch_ptr.measure import tails
from botorch_ptr.measure.proposal import Proposal
from botorch_ptr.policies import base, most_reliable
from botorch_ptr.tuning import (
    ANSWERING,
    EVOLUTION,
    FITTING,
    INTEGRATION,
    PRIORS,
    SUGGESTING,
    Budget,
    Effort,
    Normal,
)

_NEVER = 10**9


class Switch(NamedTuple):
    """`off` makes the context in which it is switched off."""

    goal: str
    off: Callable[[], AbstractContextManager[Any]]


def _set(goal: str, constants: Any, **values: Any) -> Switch:
    return Switch(goal, partial(patch.dict, vars(constants), values))


def _swap(goal: str, module: Any, name: str, other: Any) -> Switch:
    return Switch(goal, partial(patch.object, module, name, other))


def _widen(*names: str) -> Switch:
    priors: dict[str, Normal] = {name: getattr(PRIORS, name) for name in names}
    return _set("model", PRIORS, **{n: replace(p, std=4 * p.std) for n, p in priors.items()})


_STUDIES = {
    "Challengers": _swap("best", most_reliable, "ChallengerLookahead", ptr.PTRKnowledgeGradient),
    "Long shots": _set("best", SUGGESTING, long_shots=0),
    "The leader's own share": _set("best", SUGGESTING, leader_share=1e-9),
    "Nearby candidates": _set("best", SUGGESTING, candidates=95, nearby_candidates=1),
    "Differential steps": _set("best", EVOLUTION, differential_share=0.0),
    "Past runs as designs": _set("best", EVOLUTION, past_runs=1),
    "Several parents": _set("best", EVOLUTION, elites=1),
    "Contenders": _set("best", SUGGESTING, contenders=Budget(24, 3, 6)),
    "Rivals": _set("best", SUGGESTING, rivals=5, long_shots=2),
    "Look-ahead effort": _set("best", SUGGESTING, effort=Effort(6, 12, 3)),
    "Candidates": _set("best", SUGGESTING, candidates=16, nearby_candidates=8),
    "Leading candidates": _set("best", SUGGESTING, leading_candidates=1),
    "Regret draws": _set("best", SUGGESTING, regret_draws=128, regret_cells=5),
    "Points of w": _set("best", INTEGRATION, search_points=64),
    "Rarer refits": _set("best", FITTING, refit_period=_NEVER),
    "A shared search": _set("batches", SUGGESTING, most_shared_picks=1, later_share=1.0),
    "The short start": _set("many", SUGGESTING, start=(6, _NEVER)),
    "The gradient climb": _set("many", EVOLUTION, least_variables_to_climb=_NEVER),
    "Challengers, peaks": _swap(
        "peaks", most_reliable, "ChallengerLookahead", ptr.PTRKnowledgeGradient
    ),
    "Long shots, peaks": _set("peaks", SUGGESTING, long_shots=0),
    "Nearby candidates, peaks": _set("peaks", SUGGESTING, candidates=95, nearby_candidates=1),
    "The gradient climb, budget": _set("budget", EVOLUTION, least_variables_to_climb=_NEVER),
    "The cost search": _set("cheapest", SUGGESTING, cost_search=Budget(16, 6, 4)),
    "An even sample": _set("space", SUGGESTING, least_expected_errors=math.inf),
    "An even sample, more designs": _set("wide space", SUGGESTING, least_expected_errors=math.inf),
    "Size of the even sample": _set("space", SUGGESTING, even_sample=80),
    "The pool": _set("space", SUGGESTING, pool=24),
    "A search for the border": _set("space", SUGGESTING, least_expected_errors=0.0),
    "A search for a thin border": _set("thin set", SUGGESTING, least_expected_errors=0.0),
    "A search for a speck": _set("speck", SUGGESTING, least_expected_errors=0.0),
    "Size of the border's search": _set("speck", SUGGESTING, border=Budget(48, 2, 8)),
    "Designs in the border's focus": _set("rare space", SUGGESTING, border_focus=1),
    "Points in the tails": _set("rare", INTEGRATION, rare=0.0),
    "Probes": _set("rare", SUGGESTING, probe_period=_NEVER),
    "A margin for probes": _set("rare", SUGGESTING, probe_margin=0.0),
    "A least gap for probes": _set("rare", SUGGESTING, least_probe_gap=0.0),
    "Limits on the probes' distance": _set("rare", SUGGESTING, probe_indices=(0.0, 8.0)),
    "Nearby candidates, rare": _set("rare", SUGGESTING, candidates=95, nearby_candidates=1),
    "Effort for one design": _set("rare", SUGGESTING, effort_for_one=Effort(2, 64, 3)),
    "A wider start": _set("rare", SUGGESTING, wider_start=1.0),
    "A wider start, regions": _set("regions", SUGGESTING, wider_start=1.0),
    "A start within the mass": _set("many rare", SUGGESTING, start_excess=1e9),
    "The widest GP": _swap("rare", base, "widest", lambda model: model),
    "The widest GP, regions": _swap("regions", base, "widest", lambda model: model),
}

_SEARCH = {
    "Search: past runs": _set("search", EVOLUTION, past_runs=1),
    "Search: several parents": _set("search", EVOLUTION, elites=1),
    "Search: parents by rank": _set("search", EVOLUTION, selection_pressure=0.075),
    "Search: step": _set("search", EVOLUTION, step=0.015),
    "Search: differential steps": _set("search", EVOLUTION, differential_share=0.0),
    "Run: nearby candidates": _set("run", SUGGESTING, candidates=95, nearby_candidates=1),
    "Run: candidates": _set("run", SUGGESTING, candidates=16, nearby_candidates=8),
    "Run: leading candidates": _set("run", SUGGESTING, leading_candidates=1),
    "Search: gradients": _set("climb", EVOLUTION, least_variables_to_climb=_NEVER),
    "Search: climbing steps": _set("climb", SUGGESTING, climbing_steps=1),
    "Search: climbers": _set("climb", EVOLUTION, climbers=1),
    "Search: blur": _set("climb", INTEGRATION, blur=0.0),
    "Search: blur, sure": _set("sure climb", INTEGRATION, blur=0.0),
    "Search: first length": _set("climb", EVOLUTION, first_climbing_length=0.05),
    "Search: several lengths": _set("climb", EVOLUTION, climbing_lengths=(1.0,)),
}

_ANSWER = {
    "Answer: search": _set("answer", ANSWERING, search=Budget(64, 7, 8)),
    "Answer: finalists": _set("answer", ANSWERING, finalists=6, exact_finalists=1),
    "Answer: denser points": _set("answer", INTEGRATION, sure=0.0),
    "Answer: climbing steps": _set("wide answer", ANSWERING, climbing_steps=7),
    "Answer: refocusing": _set("rare answer", ANSWERING, refocusings=0),
    "Answer: polishing steps": _set("rare answer", EVOLUTION, polishing_steps=4),
    "Answer: trust region": _set("rare answer", EVOLUTION, trust_radii=(0.05, 0.05)),
    "Answer: cost search": _set("cost", ANSWERING, cost_search=Budget(64, 10, 6)),
    "Answer: refinement": _set("cost", ANSWERING, refinement=Budget(0, 0, 8)),
    "Answer: corrections": _set("cost", ANSWERING, corrections=1),
    "Answer: blur": _set("cost", INTEGRATION, blur=0.0),
    "Answer: differential steps": _set("cost", EVOLUTION, differential_share=0.0),
    "Answer: several parents": _set("cost", EVOLUTION, elites=1),
    "Answer: aiming low": _set("cost", ANSWERING, first_limit=1.0, aims=(1.0, 1.0)),
    "Answer: descent steps": _set("cost", EVOLUTION, descent_steps=5),
    "Answer: blur corrections": _set("cost", EVOLUTION, blur_corrections=0, index_tolerance=0.0),
}

_MODEL = {
    "Model: length scales": _set("model", PRIORS, log_lengthscale_std=4.8),
    "Model: variances": _widen("log_variance", "log_rest_variance"),
    "Model: the trend's variances": _widen("log_linear_variance", "log_quadratic_variance"),
    "Model: the trend's weights": _widen("log_trend_factor", "log_square_factor"),
    "Model: main effects' priors": _widen("log_effect_lengthscale", "log_effect_variance"),
    "Model: powers": _widen("shared_power", "own_power"),
    "Model: noise": _widen("log_noise"),
    "Model: the warp's prior": _set("model", PRIORS, warp_std=(4.0, 4.8)),
    "Model: the mean's prior": _set("model", PRIORS, mean_precision=0.25 / 16),
    "Model: the span of powers": _set("model", PRIORS, widest_power_span=math.inf),
    "Model: warps": _set("model", FITTING, least_runs_to_warp=_NEVER),
    "Model: a warp's least gain": _set("model", FITTING, least_warp_gain=0.0),
    "Model: several smoothnesses": _set("model", FITTING, smoothnesses=(2.5,)),
    "Model: a kernel's least weight": _set("model", FITTING, least_weight=1e-9),
    "Model: main effects": _set("model", FITTING, most_additive_variables=0),
    "Model: the penalty on structure": _set("model", FITTING, structure_penalty=0.0),
    "Model: tempering": _set("model", FITTING, temperature=1.0),
    "Model: inflation": _set("model", FITTING, inflation=(1.0, 1.0)),
    "Model: members": _set("model", FITTING, members=3),
    "Model: leaps": _set("model", FITTING, leaps_per_draw=1, burn_in=0),
    "Model: the fit's tolerance": _set("model", FITTING, tolerance=1.2),
}

_SUM = {
    "Sum: wider copies": _set("sum", INTEGRATION, scales=(1.0,), scale_shares=(1.0,)),
    "Sum: the defensive share": _swap("sum", tails, "Proposal", partial(Proposal, defensive=1e-9)),
    "Sum: heavy tails": _swap("sum", tails, "Proposal", partial(Proposal, heavy=1e-9)),
    "Sum: several regions": _set("sum", INTEGRATION, most_clusters=1),
    "Sum: missed regions": _set("sum", INTEGRATION, missed_weight=1e300),
    "Sum: chains": _set("sum", INTEGRATION, chains=32, chain_steps=4),
    "Sum: slack on eigenvalues": _set("sum", INTEGRATION, eigenvalue_slack=1.0),
    "Sum: points of a stage": _set("sum", INTEGRATION, stage_points=256),
    "Sum: more with the dimension": _set("sum", INTEGRATION, stage_dimensions=_NEVER),
    "Sum: gentle sharpening": _set("sum", INTEGRATION, least_efficiency=0.04),
    "Sum: small steps of blur": _set("sum", INTEGRATION, sharpening=0.75**4),
    "Sum: sharp stages": _set("sum", INTEGRATION, sharp_stages=1),
}

SWITCHES = _STUDIES | _SEARCH | _ANSWER | _MODEL | _SUM
