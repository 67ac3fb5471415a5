"""BoTorch posteriors of several models as one."""

import torch
from botorch.posteriors import PosteriorList
from torch import Tensor


class IndependentPosteriors(PosteriorList):
    """A list of single outputs that BoTorch's normal samplers accept, as qKG's own sampler is."""

    batch_range = (0, -2)

    @property
    def base_sample_shape(self) -> torch.Size:
        return self._extended_shape()

    def rsample_from_base_samples(self, sample_shape: torch.Size, base_samples: Tensor) -> Tensor:
        pairs = zip(self.posteriors, base_samples.unbind(dim=-1), strict=True)
        return torch.cat([p.rsample_from_base_samples(sample_shape, z) for p, z in pairs], dim=-1)
