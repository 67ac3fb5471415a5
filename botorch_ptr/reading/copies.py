"""Private copies of the user's modules."""

import copy
from typing import Any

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
