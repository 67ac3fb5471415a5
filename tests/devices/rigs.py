"""One interface to the instruments of the simulated device and of real CUDA."""

import gc
import warnings
from contextlib import contextmanager

import torch


class SimulatedRig:
    def __init__(self):
        from tests.support import simulated_device

        self.device, self._backend = simulated_device.install(), simulated_device.backend
        self.second_device = torch.device(self.device.type, 1)

    def syncs(self, work):
        """The number of times that the host waits for the device during `work()`."""
        self._backend.syncs.clear()
        work()
        return self._backend.syncs.total()

    def operations(self, work):
        """The number of kernels that `work()` launches."""
        self._backend.operations.clear()
        work()
        return self._backend.operations.total()

    def slow_distances(self, work):
        """The number of distances that `work()` takes from `cdist`'s slow kernel."""
        self._backend.slow_distances = 0
        work()
        return self._backend.slow_distances

    def peak(self, work):
        """The most bytes that `work()` adds."""
        self._backend.peak = before = self._backend.memory_allocated()
        work()
        return self._backend.peak - before

    def refusals(self):
        """The number of out-of-memory errors so far."""
        return self._backend.refusals

    def free_memory(self, size):
        """Leave `size` bytes free."""
        return self._restrict("total", size)

    def hidden_limit(self, size):
        """Refuse more than `size` further bytes, while reporting as much free as before."""
        return self._restrict("limit", size)

    @contextmanager
    def _restrict(self, name, size):
        before = getattr(self._backend, name)
        setattr(self._backend, name, self._backend.memory_allocated() + size)
        try:
            yield
        finally:
            setattr(self._backend, name, before)


class CudaRig:
    device = torch.device("cuda", 0)
    second_device = torch.device("cuda", 1) if torch.cuda.device_count() > 1 else None

    def syncs(self, work):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            torch.cuda.set_sync_debug_mode("warn")
            try:
                work()
            finally:
                torch.cuda.set_sync_debug_mode("default")
        return sum("called a synchronizing" in str(warning.message) for warning in caught)

    def peak(self, work):
        torch.cuda.reset_peak_memory_stats(self.device)
        before = torch.cuda.memory_allocated(self.device)
        work()
        return torch.cuda.max_memory_allocated(self.device) - before

    def refusals(self):
        return torch.cuda.memory_stats(self.device)["num_ooms"]

    @contextmanager
    def free_memory(self, size):
        free, _ = self._memory()
        ballast = torch.empty(max(free - size, 0), dtype=torch.uint8, device=self.device)
        try:
            yield
        finally:
            del ballast

    @contextmanager
    def hidden_limit(self, size):
        _, total = self._memory()
        allowed = torch.cuda.memory_reserved(self.device) + size
        torch.cuda.set_per_process_memory_fraction(allowed / total, self.device)
        try:
            yield
        finally:
            torch.cuda.set_per_process_memory_fraction(1.0, self.device)

    def _memory(self):
        gc.collect()
        torch.cuda.empty_cache()
        return torch.cuda.mem_get_info(self.device)
