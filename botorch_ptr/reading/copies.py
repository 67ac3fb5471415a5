"""Private copies of the user's modules."""

import copy
from typing import Any

import torch
from torch import Tensor, nn


def frozen_copy(module: nn.Module) -> Any:
    """Copy a module into evaluation mode, without gradients and without its cached results."""
    memo: dict[int, Any] = {}
    for part in module.modules():
        for name, value in [*vars(part).items(), *part.named_buffers(recurse=False)]:
            if name == "_memoize_cache":
                memo[id(value)] = {}
                continue
            # `deepcopy` refuses tensors that are part of an autograd graph.
            for item in value if isinstance(value, tuple | list) else [value]:
                if isinstance(item, Tensor) and not item.is_leaf:
                    memo[id(item)] = item.detach().clone()
    return copy.deepcopy(module, memo).eval().requires_grad_(False)


def private_copy(model: Any) -> Any:
    """A model that later changes do not reach. One that cannot be copied is used as it is."""
    try:
        with torch.inference_mode(False):
            return frozen_copy(model)
    except Exception:  # Any model's code runs here. The exact path needs no copy of the whole.
        return model
