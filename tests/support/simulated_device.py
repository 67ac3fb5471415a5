"""A second torch device that computes on the CPU, under CUDA's rules.

It refuses to mix its tensors with the CPU's, counts the times that the host would wait for it,
runs out of memory, and obeys CUDA's TF32 setting. `install` registers a backend for the whole
process through private torch APIs, so call it in a subprocess.
"""

import weakref
from collections import Counter
from functools import partial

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
# These accept indices that are on the CPU.
_INDEXING = {"index", "index_put", "index_put_", "_index_put_impl_"}
_PRODUCTS = {"addmm", "baddbmm", "bmm", "mm"}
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
        syncs: Counts the reads of device values and the blocking copies, by operation.
        total: The bytes that the device reports having.
        limit: The bytes that it really hands out, as under a per-process memory fraction.
        peak: The most bytes that were in use at once.
        refusals: Counts the out-of-memory errors.
    """

    def __init__(self):
        self.syncs = Counter()
        self.total = self.limit = 2**36
        self.peak = self.refusals = self._allocated = 0
        self._storages = set()

    def mem_get_info(self, device=None):
        return self.total - self._allocated, self.total

    def memory_allocated(self, device=None):
        return self._allocated

    memory_reserved = memory_allocated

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
    def __new__(cls, host):
        backend.allocate(host.untyped_storage())
        tensor = torch.Tensor._make_wrapper_subclass(
            cls,
            host.shape,
            strides=host.stride(),
            storage_offset=host.storage_offset(),
            dtype=host.dtype,
            device=torch.device(_NAME, 0),
        )
        tensor.host = host
        return tensor

    @classmethod
    def __torch_dispatch__(cls, operation, types, args=(), kwargs=None):
        return _run(operation, *args, **(kwargs or {}))

    def __repr__(self):
        return f"SimulatedTensor({self.host})"

    def __deepcopy__(self, memo):
        duplicate = SimulatedTensor(self.host.clone()).requires_grad_(self.requires_grad)
        duplicate._is_param = getattr(self, "_is_param", False)
        memo[id(self)] = duplicate
        return duplicate

    def tolist(self):
        return self.cpu().tolist()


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
    backend.syncs["upload"] += 1
    target.host.copy_(getattr(source, "host", source))
    return target


def _run(operation, /, *args, **kwargs):
    name = operation.overloadpacket.__name__
    _apply_device_rules(name, args, kwargs)
    wrappers = {}

    def unwrap(value):
        if isinstance(value, SimulatedTensor):
            wrappers[id(value.host)] = value
            return value.host
        return torch.device("cpu") if isinstance(value, torch.device) else value

    host_args, host_kwargs = tree_map(unwrap, (args, kwargs))
    if name in _PRODUCTS and torch.backends.cuda.matmul.fp32_precision == "tf32":
        host_args = [_to_tf32(value) for value in host_args]
    result = operation(*host_args, **host_kwargs)
    if kwargs.get("device") == torch.device("cpu"):
        backend.syncs["download"] += name == "_to_copy"
        return result
    if torch.Tag.inplace_view in operation.tags:
        return return_and_correct_aliasing(operation, args, kwargs, args[0])
    if operation._schema.is_mutable:
        return tree_map(lambda value: wrappers.get(id(value), value), result)
    return tree_map(lambda value: SimulatedTensor(value) if _on_host(value) else value, result)


def _apply_device_rules(name, args, kwargs):
    if name == "copy_":
        if _on_host(args[0]) != _on_host(args[1]):
            backend.syncs["download" if _on_host(args[0]) else "upload"] += 1
        return
    if name in _SYNCING:
        backend.syncs[name] += 1
    if name in _INDEXING:
        indices = [index for index in args[1] if index is not None]
        if any(index.dtype == torch.bool or _on_host(index) for index in indices):
            backend.syncs[name] += 1
        args = (args[0], args[2:])
    if any(_on_host(value) and value.ndim > 0 for value in tree_leaves((args, kwargs))):
        raise RuntimeError(f"Expected all tensors on one device, but {name} got {_NAME} and cpu.")


def _on_host(value):
    return isinstance(value, torch.Tensor) and not isinstance(value, SimulatedTensor)


def _to_tf32(value):
    """Keep 10 of float32's 23 mantissa bits."""
    if not isinstance(value, torch.Tensor) or value.dtype != torch.float32:
        return value
    return (value.view(torch.int32) & -(2**13)).view(torch.float32)
