"""A second torch device that computes on the CPU, under CUDA's rules.

It refuses what CUDA refuses, such as tensors of the CPU or of its own second device. It counts
operations and the times that the host would wait for it, runs out of memory, has a generator of
its own, and obeys CUDA's TF32 setting. `install` registers a backend for the whole process through
private torch APIs, so call it in a subprocess.
"""

import weakref
from collections import Counter
from functools import cache, partial

import torch
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing
from torch.utils._pytree import tree_leaves, tree_map

_NAME = "sim"
_ATEN = torch.ops.aten
# The host needs a value or an output's size from these.
_SYNCING = {
    "_linalg_check_errors",
    "_local_scalar_dense",
    "_unique2",
    "allclose",
    "equal",
    "masked_select",
    "nonzero",
    "unique_consecutive",
    "unique_dim",
}
_FREE = {"_local_scalar_dense", "_unsafe_view", "empty", "empty_like", "empty_strided", "new_empty"}
# These accept indices that are on the CPU.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"addmm", "baddbmm", "bmm", "mm"}
_FLOATS_ONLY = {*_PRODUCTS, "addmv", "dot", "mv"}
# Elsewhere a CPU tensor without dimensions passes for a number.
_JOINING = {"cat", "stack"}
_FACTORIES = (
    _ATEN.arange.default,
    _ATEN.arange.start,
    _ATEN.arange.start_step,
    _ATEN.empty.memory_format,
    _ATEN.empty_strided.default,
    _ATEN.eye.default,
    _ATEN.eye.m,
    _ATEN.linspace.default,
    _ATEN.triu_indices.default,
)


class Backend(backend_registration._DummyBackendModule):
    """The counterpart of `torch.cuda`.

    Attributes:
        operations: Counts those that would launch a kernel, by name.
        slow_distances: Counts the distances that CUDA's `cdist` would give a block of threads each.
        syncs: Counts the reads of device values and the blocking copies, by operation.
        total: The bytes that the device reports having.
        limit: The bytes that it really hands out, as under a per-process memory fraction.
        peak: The most bytes that were in use at once.
        refusals: Counts the out-of-memory errors.
    """

    def __init__(self):
        self.operations, self.syncs, self.slow_distances = Counter(), Counter(), 0
        self.generator = torch.Generator()
        self.total = self.limit = 2**36
        self.peak = self.refusals = self._allocated = 0
        self._storages = set()

    def mem_get_info(self, device=None):
        return self.total - self._allocated, self.total

    def memory_allocated(self, device=None):
        return self._allocated

    memory_reserved = memory_allocated

    def device_count(self):
        return 2

    def get_rng_state(self, device=None):
        return self.generator.get_state()

    def set_rng_state(self, state, device=None):
        self.generator.set_state(state)

    def manual_seed_all(self, seed):
        self.generator.manual_seed(seed)

    def get_amp_supported_dtype(self):
        """Checkpoints enter a disabled autocast, which asks for this."""
        return [torch.float16]

    def allocate(self, storage):
        """Charge for a storage until it is freed. Views share one charge."""
        key, size = id(storage), storage.nbytes()
        if key in self._storages:
            return
        # An exception inside a built-in backward node aborts a process that has a Python backend.
        in_backward = torch._C._current_graph_task_id() != -1 and not torch.is_grad_enabled()
        if self._allocated + size > min(self.limit, self.total) and not in_backward:
            self.refusals += 1
            raise torch.OutOfMemoryError(f"The simulated device has no room for {size} bytes.")
        self._storages.add(key)
        self._allocated += size
        self.peak = max(self.peak, self._allocated)
        weakref.finalize(storage, self._free, key, size)

    def _free(self, key, size):
        self._storages.remove(key)
        self._allocated -= size


backend = Backend()


class SimulatedTensor(torch.Tensor):
    """Claims to be on the simulated device, and keeps its values in `host`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, host, index=0):
        backend.allocate(host.untyped_storage())
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=torch.device(_NAME, index),
        )
        tensor.host, tensor.index_of_device = host, index
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))

    def __repr__(self):
        return f"SimulatedTensor({self.host})"

    def __deepcopy__(self, memo):
        duplicate = SimulatedTensor(self.host.clone(), self.index_of_device)
        duplicate.requires_grad_(self.requires_grad)
        duplicate._is_param = getattr(self, "_is_param", False)
        memo[id(self)] = duplicate
        return duplicate

    def tolist(self):
        return self.cpu().tolist()


@cache
def install():
    """Register the device for the rest of this process, and return it."""
    backend_registration._setup_privateuseone_for_python_backend(_NAME, backend)
    # The registrations last as long as this object does.
    backend.library = torch.library.Library("aten", "IMPL")
    for factory in _FACTORIES:
        backend.library.impl(factory, partial(_run, factory), "PrivateUse1")
    backend.library.impl("_copy_from", _upload, "PrivateUse1")
    return torch.device(_NAME, 0)


def _upload(source, target, non_blocking=False):
    """The copy inside `torch.tensor(..., device=...)`, which skips `__torch_dispatch__`."""
    backend.syncs["upload"] += not non_blocking
    target.host.copy_(getattr(source, "host", source))
    return target


def _run(operation, /, *args, **kwargs):
    name = operation.overloadpacket.__name__
    _apply_device_rules(name, args, kwargs)
    index, wrappers = _index_of_result(name, args, kwargs), {}
    backend.operations[name] += not operation.is_view and name not in _FREE
    if any(item.name == "generator" and item.kwarg_only for item in operation._schema.arguments):
        kwargs["generator"] = backend.generator

    def unwrap(value):
        if isinstance(value, SimulatedTensor):
            wrappers[id(value.host)] = value
            return value.host
        return torch.device("cpu") if isinstance(value, torch.device) else value

    host_args, host_kwargs = tree_map(unwrap, (args, kwargs))
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        host_args = [_to_tf32(value) for value in host_args]
    result = operation(*host_args, **host_kwargs)
    if name == "_cdist_forward":
        backend.slow_distances += result.numel()
    if name == "sort" and host_args[0].is_floating_point():
        result = _with_negative_nan_first(operation, host_args, host_kwargs)
    if kwargs.get("device") == torch.device("cpu"):
        backend.syncs["download"] += name == "_to_copy"
        return result
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    if operation._schema.is_mutable:
        return tree_map(lambda value: wrappers.get(id(value), value), result)
    return tree_map(lambda v: SimulatedTensor(v, index) if _on_host(v) else v, result)


def _index_of_result(name, args, kwargs):
    if (device := kwargs.get("device")) is not None:
        return device.index or 0
    leaves = tree_leaves((args[:1] if name == "copy_" else args, kwargs))
    indices = {value.index_of_device for value in leaves if isinstance(value, SimulatedTensor)}
    if len(indices) > 1:
        raise RuntimeError(f"Expected all tensors on one device, but {name} got two.")
    return min(indices, default=0)


def _with_negative_nan_first(sort, args, kwargs):
    values = args[0]
    keys = values.masked_fill(values.isnan() & values.signbit(), -torch.inf)
    order = sort(keys, *args[1:], **kwargs)[1]
    return values.gather(kwargs.get("dim", args[1] if args[1:] else -1), order), order


def _apply_device_rules(name, args, kwargs):
    if name == "copy_":
        is_queued = not _on_host(args[0]) and any(args[2:])  # An upload with `non_blocking`.
        if _on_host(args[0]) != _on_host(args[1]) and not is_queued:
            backend.syncs["download" if _on_host(args[0]) else "upload"] += 1
        return
    if name in _SYNCING:
        backend.syncs[name] += 1
    if name in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        if any(index.dtype == torch.bool or _on_host(index) for index in indices):
            backend.syncs[name] += 1
        args = (args[0], args[2:])
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a {_NAME} generator, but {name} got one of the cpu.")
    if name in _FLOATS_ONLY and not args[1].is_floating_point():
        raise RuntimeError(f"{name} is not implemented for {args[1].dtype}.")
    leaves = filter(_on_host, tree_leaves((args, kwargs)))
    if any(value.ndim > 0 or name in _JOINING for value in leaves):
        raise RuntimeError(f"Expected all tensors on one device, but {name} got {_NAME} and cpu.")


def _on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, SimulatedTensor)


def _to_tf32(value):
    """Keep 10 of float32's 23 mantissa bits."""
    if not isinstance(value, torch.Tensor) or value.dtype != torch.float32:
        return value
    return (value.view(torch.int32) & -(2**13)).view(torch.float32)
