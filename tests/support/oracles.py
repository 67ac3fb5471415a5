"""Reference answers from `model.posterior` and SciPy, with none of the package's mathematics."""

import numpy as np
import torch
from botorch.posteriors import PosteriorList, TransformedPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from scipy import optimize, stats


def cells(environment, X):
    """Every design beside every point: `n_x x n_w x d`."""
    d_w = environment.points.shape[-1]
    d = X.shape[-1] + d_w
    w_columns = [i % d for i in environment.indices or range(-d_w, 0)]
    rows = X.new_empty(len(X), len(environment.points), d)
    rows[..., w_columns] = environment.points.to(X)
    rows[..., [i for i in range(d) if i not in w_columns]] = X.detach().unsqueeze(1)
    return rows


@torch.no_grad()
def pass_chances(model, environment, specs, X):
    """The `n_x x n_w` chances that every spec is met."""
    specs = specs if isinstance(specs, list) else [specs]
    return np.stack([_chances(model.posterior(rows), specs) for rows in cells(environment, X)])


def moments(model, environment, specs, X):
    """The paper's mean and γ²."""
    chances, weights = pass_chances(model, environment, specs, X), environment.weights.numpy()
    return chances @ weights, (chances * (1 - chances)) @ weights


def counted_draws(model, environment, spec, X, n):
    """`n x n_x` joint draws of p(x), by drawing f from one Gaussian output and counting."""
    rows = cells(environment, X)
    with torch.no_grad():
        normal = model.posterior(rows.flatten(0, 1)).distribution
        mean, covariance = normal.mean.numpy(), normal.covariance_matrix.numpy()
    f = np.random.default_rng(0).multivariate_normal(mean, covariance, n)
    lower, upper = spec.limits
    return ((lower < f) & (f < upper)).reshape(n, *rows.shape[:2]) @ environment.weights.numpy()


def believing(model, rows):
    """The model after observing its own mean at the rows."""
    with torch.no_grad():
        return model.condition_on_observations(rows, model.posterior(rows).mean)


def _chances(posterior, specs):
    if isinstance(posterior, PosteriorList):
        parts = zip(posterior.posteriors, specs, strict=True)
        return np.prod([_chances(part, [spec]) for part, spec in parts], axis=0)
    transforms = []
    while isinstance(posterior, TransformedPosterior):
        transforms.insert(0, posterior._sample_transform)
        posterior = posterior._posterior
    ensemble = isinstance(posterior, EnsemblePosterior)
    mean = (posterior.values if ensemble else posterior.mean).numpy()
    chances = np.ones(mean.shape[:-1])
    for output, spec in enumerate(specs):
        if spec is None:
            continue
        lower, upper = (_latent_limit(limit, transforms, output) for limit in spec.limits)
        if ensemble:
            chances *= (lower < mean[..., output]) & (mean[..., output] < upper)
        else:
            normal = stats.norm(mean[..., output], posterior.variance[..., output].sqrt())
            chances *= normal.cdf(upper) - normal.cdf(lower)
    weights = posterior.weights.numpy() if ensemble else None
    return np.average(chances.reshape(-1, mean.shape[-2]), axis=0, weights=weights)


def _latent_limit(limit, transforms, output):
    """Search for the latent value that the posterior's own transforms map to the limit."""
    if not transforms or np.isinf(limit):
        return limit

    def outcome(latent):
        value = torch.full((1, 1), latent, dtype=torch.float64)
        for transform in transforms:
            value = transform(value)
        return float(value[0, min(output, value.shape[-1] - 1)])

    lowest = -30 if outcome(-30) < limit else 0  # An even power rises only from zero on.
    return optimize.brentq(lambda z: outcome(z) - limit, lowest, 30, xtol=1e-13)
