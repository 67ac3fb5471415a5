"""One small problem, with two design variables and one environmental variable."""

import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize

from botorch_ptr import Environment

BOUNDS = torch.tensor([[1.0, 1.0, 1.0], [3.0, 3.0, 3.0]], dtype=torch.float64)
THRESHOLD = 3.2


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def uniform(n, d, seed=0):
    """Points in the box from 1 to 3."""
    generator = torch.Generator().manual_seed(seed)
    return 1 + 2 * torch.rand(n, d, dtype=torch.float64, generator=generator)


def outcome(rows):
    """A positive function, as a column."""
    a, b, w = rows.unbind(-1)
    return (3 + torch.sin(2 * a) * torch.cos(b) + 0.7 * torch.sin(1.5 * w + a)).unsqueeze(-1)


def data(n=14):
    rows = uniform(n, 3)
    return rows, outcome(rows)


def designs(n=5):
    return uniform(n, 2, seed=1)


def environment(indices=None):
    points = tensor([1.125, 1.5, 1.875, 2.25, 2.5, 2.875]).unsqueeze(-1)
    return Environment(points, tensor([1.0, 2.0, 4.0, 3.0, 2.0, 1.0]), indices)


def gp(rows=None, outcomes=None, kind=SingleTaskGP, **options):
    """A GP with fixed, unequal length scales, on the example's data by default."""
    if rows is None:
        rows, outcomes = data()
    if "input_transform" not in options:
        options["input_transform"] = Normalize(rows.shape[-1])
    model = kind(rows, outcomes, **options)
    if "covar_module" not in options:
        lengths = model.covar_module.lengthscale
        steps = torch.linspace(0.35, 0.6, lengths.numel(), dtype=lengths.dtype)
        model.covar_module.lengthscale = steps.view_as(lengths)
    return model.eval()


class Subclass(SingleTaskGP):
    """The same GP, but read through its `posterior`."""


def two_outputs(**options):
    rows, first = data()
    return gp(rows, torch.cat([first, outcome(rows.flip(-1))], dim=-1), **options)
