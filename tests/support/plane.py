"""Two standard normal conditions, and runs that cover them."""

import numpy as np
from scipy import stats

NORMAL = stats.norm()
PLANE = {"u": NORMAL, "v": NORMAL}


def disc(n, radius):
    angles, radii = 2.4 * np.arange(n), radius * np.sqrt((np.arange(n) + 0.5) / n)
    return np.random.default_rng(0).permutation(
        np.c_[radii * np.cos(angles), radii * np.sin(angles)]
    )
