"""A small study whose probabilities have a closed form."""

from scipy import stats

import botorch_ptr as ptr

LOAD = stats.norm(10, 1.5)
DESIGN = {"width": (2.0, 8.0)}
SPECS = {"sag": ptr.Below(2.5), "mass": ptr.Below(6.5)}


def simulate(parameters):
    width, load = parameters["width"], parameters["load"]
    return {"sag": load / width, "mass": width + 0.1 * load}


def own_probabilities(width, load=LOAD, sag=2.5):
    return {"sag": load.cdf(sag * width), "mass": load.cdf(10 * (6.5 - width))}


def probability(width, **changes):
    return min(own_probabilities(width, **changes).values())


def study(**options):
    return ptr.Study(**{"design": DESIGN, "environment": {"load": LOAD}, "specs": SPECS} | options)


def filled(runs=24, function=simulate, **options):
    """A study with space-filling runs only, which takes no time to make."""
    made = study(initial=runs, **options)
    made.optimize(function, runs, progress=False)
    return made


def parameters(made):
    return [trial.parameters for trial in made.trials]
