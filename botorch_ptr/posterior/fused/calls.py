"""The compiled programs as functions of tensors."""

import ctypes
import os
import threading
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from botorch_ptr.errors import InputError, warn
from botorch_ptr.posterior.kernels import AnyTerm, Profile
from botorch_ptr.posterior.tiles import is_transformed, needs_grad
from botorch_ptr.tuning import FITTING

if TYPE_CHECKING:
    from botorch_ptr.posterior.fused.programs import Program

SWITCH = "BOTORCH_PTR_FUSED"
# Each term's code is written out, so more would take long to compile. The default model has at
# most its main effects, their interaction, and a latent outcome's constant.
_MOST_TERMS = FITTING.most_additive_variables + 2
# One kernel value takes as long as this many flops of a solve.
FLOPS_PER_VALUE = 50
# About 50 µs of work, and about half a second, after which Ctrl-C gets its turn.
_FLOPS_PER_THREAD, _FLOPS_PER_CALL = 2e6, 2e10
# Long runs of blocks reuse the part in x, and short ones keep all threads busy to the end.
_LONGEST_RUN, _TICKETS_PER_THREAD = 32, 4
_CACHE_LINE = 8
_FUNCTION = ctypes.CFUNCTYPE(None, ctypes.c_void_p)


class FusedKernel:
    """A sum of terms, with its features in the order of `columns`."""

    def __init__(self, terms: Sequence[AnyTerm], columns: Sequence[int] | None = None) -> None:
        self._profiles = tuple(term.shape for term in terms)
        stretches = torch.stack([term.stretch for term in terms])
        self._stretches = _plain(stretches if columns is None else stretches[:, columns])
        self._weights = self._stretches.new_tensor([term.coefficients for term in terms])

    def matrix(self, sites: Tensor, cells: Tensor) -> Tensor:
        """Map `[g] x n x d` and `[g] x k x d` features to their `g x n x k` kernel."""
        program, sites, cells = _program(self._profiles, False), _plain(sites), _plain(cells)
        groups = len(sites) if sites.ndim > 2 else len(cells) if cells.ndim > 2 else 1
        (n, d), k = sites.shape[-2:], cells.shape[-2]
        self._require_widths(d, cells.shape[-1])
        assert program is not None
        assert sites.shape[:-2] in [(), (groups,)] and cells.shape[:-2] in [(), (groups,)]
        matrix = sites.new_empty(groups, n, k + -k % program.block)
        strides = (n * d if sites.ndim > 2 else 0), (k * d if cells.ndim > 2 else 0)
        threads = _threads(FLOPS_PER_VALUE * matrix.numel())
        sizes = groups, k, 0, d, n, 0, 1, *strides
        self._call(program, sizes, (cells, cells, sites, matrix), threads)
        return matrix[..., :k]

    def moments(
        self, fit: tuple[Tensor, Tensor, Tensor], shared: Tensor, own: Tensor, used: int
    ) -> tuple[Tensor, Tensor]:
        """The `g x k` means and explained variances at all pairs of two sets of features.

        Args:
            fit: The `n x d` sites, their `n` coefficients, and the `n x n` Cholesky factor.
            shared: `g x d_1` features, which come first.
            own: `k x d_2` features.
            used: The number of sites that the variance counts.
        """
        program, (n, d), k = _program(self._profiles, True), fit[0].shape, len(own)
        sites, coefficients, factor, shared, own = map(_plain, (*fit, shared, own))
        widths = shared.shape[1], own.shape[1]
        self._require_widths(d, sum(widths))
        assert program is not None
        assert 0 <= used <= n == coefficients.numel() and factor.shape == (n, n)
        results = own.new_empty(2, len(shared), k + -k % program.block)
        per_cell = used * used + FLOPS_PER_VALUE * n + 1
        step = max(int(_FLOPS_PER_CALL / per_cell / program.block), 64) * program.block
        groups = max(step // max(k, 1), 1)
        for i in range(0, len(shared), groups):
            for j in range(0, k, step):
                count, cells = min(groups, len(shared) - i), min(step, k - j)
                arrays = shared[i:], own[j:], sites, *results[:, i:, j:], coefficients, factor
                threads = _threads(per_cell * count * cells)
                blocks = -(-count // program.block) * cells // program.block
                run = min(max(blocks // (_TICKETS_PER_THREAD * threads), 1), _LONGEST_RUN)
                self._call(program, (count, cells, *widths, n, used, run, 0, 0), arrays, threads)
        return results[0, :, :k], results[1, :, :k]

    def _require_widths(self, *widths: int) -> None:
        """The programs check no bounds."""
        for width in set(widths) - {d := self._stretches.shape[-1]}:
            raise InputError(f"The model takes rows of {d} columns, but got {width}. Pass all.")

    def _call(
        self, program: "Program", sizes: Sequence[int], arrays: Sequence[Tensor], threads: int
    ) -> None:
        """Pass everything in the order of `programs.Argument`."""
        terms, d = self._stretches.shape
        size = program.scratch(arrays[2].shape[-2], d, terms)
        scratch = self._weights.new_empty(threads * size + _CACHE_LINE)
        aligned = scratch.data_ptr() + -scratch.data_ptr() % (8 * _CACHE_LINE)
        addresses = [array.data_ptr() for array in (self._stretches, self._weights, *arrays)]
        values = [0, 0, *sizes, size, aligned, *addresses]
        _run(program.address, (ctypes.c_int64 * len(values))(*values), threads)


def can_fuse(terms: Sequence[AnyTerm], *features: Tensor) -> bool:
    """Whether the fused back end serves these terms at these features."""
    return (
        not is_transformed()
        and all(type(part) is Tensor and part.device.type == "cpu" for part in features)
        and not needs_grad(*features)
        and os.environ.get(SWITCH) != "0"
        and len(terms) <= _MOST_TERMS
        and _program(tuple(term.shape for term in terms), True) is not None
    )


def _threads(flops: float) -> int:
    return min(max(int(flops / _FLOPS_PER_THREAD), 1), torch.get_num_threads())


def _plain(tensor: Tensor) -> Tensor:
    return tensor.to(torch.float64).contiguous()


@cache
def _program(profiles: tuple[Profile, ...], solves: bool) -> "Program | None":
    try:
        from botorch_ptr.posterior.fused import programs

        return programs.compile_program(programs.Moments if solves else programs.Matrix, profiles)
    except (ImportError, OSError, RuntimeError) as error:
        warn(
            f"The fused kernel is not available ({error}), so the same answers take longer. "
            f"Install llvmlite, or set {SWITCH}=0.",
            RuntimeWarning,
        )
        return None


def _run(address: int, arguments: Any, threads: int) -> None:
    function = _FUNCTION(address)
    if threads > 1 and (parallel := _openmp()) is not None:
        parallel(function, arguments, threads, 0)
        return
    helpers = [threading.Thread(target=function, args=[arguments]) for _ in range(threads - 1)]
    try:
        for helper in helpers:
            helper.start()
        function(arguments)
    finally:
        for helper in filter(threading.Thread.is_alive, helpers):
            helper.join()


@cache
def _openmp() -> Any:
    """torch's own threads spin between its operations, and would compete with any others."""
    with suppress(AttributeError, OSError, TypeError):
        return ctypes.CDLL(None).GOMP_parallel
    return None
