"""How well the default model predicts each run from all the others."""

import numpy as np
import pandas as pd
from scipy import special

from botorch_ptr.mixture import GPMixture
from botorch_ptr.study.fit import Fit

COLUMNS = ["id", "outcome", "value", "predicted", "low", "high", "z", "chance_of_verdict"]
_Z_95 = 1.96


def leave_one_out(fit: Fit) -> pd.DataFrame:
    """A row for each run and outcome. It is empty for a model of the user's own."""
    tables = []
    for name in fit.question.outcomes:
        if not isinstance(model := fit.regression(name).best(), GPMixture):
            continue
        known, spec = np.isfinite(fit.values[name]), fit.spec(name)
        values, (mean, deviation) = fit.values[name][known], model.leave_one_out()
        lower, upper = (special.ndtr((model.warp(h) - mean) / deviation) for h in spec.limits)
        columns = [
            np.array([trial.id for trial in fit.trials])[known],
            name,
            values,
            *(model.warp.inverse(mean + z * deviation) for z in (0, -_Z_95, _Z_95)),
            (model.warp(values) - mean) / deviation,
            np.where(spec.passes(values), upper - lower, 1 - upper + lower),
        ]
        tables.append(pd.DataFrame(dict(zip(COLUMNS, columns, strict=True))))
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=COLUMNS)
