"""Loops that take a block of cells from their features to a result, inside the cache.

Each lane of a vector is one cell. So a forward substitution runs as fast as a matrix product, and
needs no inverse.
"""

import enum
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple

from botorch_ptr.posterior.fused.lanes import Array, Value, Writer
from botorch_ptr.posterior.kernels import MOST_HALVINGS, Profile

# The rows of the factor that are solved together.
_PANEL = 6


class Argument(enum.IntEnum):
    """Positions in a program's list. A cell has the shared features of its group, and its own."""

    # Counters, from zero.
    THREAD, BLOCK = range(2)
    # Sizes. A variance counts the first `USED` of the `N` sites.
    GROUPS, CELLS, D_SHARED, D_OWN, N, USED = range(2, 8)
    # From one group's sites and own features to the next's, and from one thread's scratch.
    SITES_STRIDE, OWN_STRIDE, SCRATCH_STRIDE, SCRATCH = range(8, 12)
    # terms x d, terms, groups x d_shared, cells x d_own, and n x d.
    STRETCHES, VARIANCES, SHARED, OWN, SITES = range(12, 17)
    # Results have their cells in whole blocks. A matrix takes the place of the means.
    MEANS, EXPLAINED, COEFFICIENTS, FACTOR = range(17, 21)


class Program(NamedTuple):
    """Compiled code, and the number of cells in its blocks."""

    address: int
    engine: object
    block: int


class _Blocks(ABC):
    """Threads take blocks of cells in turn. No result depends on which thread that was."""

    def __init__(self, writer: Writer, profiles: Sequence[Profile]) -> None:
        self._writer, self._profiles, self._zero = writer, profiles, writer.constant(0)
        # A panel's sums fill three quarters of the registers.
        self.block = writer.registers // 8 * writer.lanes
        self._vectors = range(0, self.block, writer.lanes)
        integer, array = writer.integer, writer.array
        self._d_shared, self._d_own = integer(Argument.D_SHARED), integer(Argument.D_OWN)
        self._d, self._n = self._d_shared + self._d_own, integer(Argument.N)
        thread = writer.take_ticket(Argument.THREAD)
        self._features = array(Argument.SCRATCH) + thread * integer(Argument.SCRATCH_STRIDE)
        self._stretches = [array(Argument.STRETCHES) + self._d * i for i in range(len(profiles))]
        self._variances = [array(Argument.VARIANCES)[i] for i in range(len(profiles))]
        self._per_group = (integer(Argument.CELLS) + (self.block - 1)) // self.block
        stop = self._per_group * integer(Argument.GROUPS)

        def take(_: object = None) -> Value:
            return writer.take_ticket(Argument.BLOCK)

        with writer.loop(take(), stop, step=take) as number:
            group, within = number // self._per_group, number % self._per_group
            self._shared = array(Argument.SHARED) + group * self._d_shared
            self._sites = array(Argument.SITES) + group * integer(Argument.SITES_STRIDE)
            self._load_features(array(Argument.OWN) + group * integer(Argument.OWN_STRIDE), within)
            self._finish(group, within)

    @abstractmethod
    def _finish(self, group: Value, within: Value) -> None:
        """Store the results of a group's block."""

    def _load_features(self, own: Array, within: Value) -> None:
        """Stretch and transpose a block. The last cell fills what is left of it."""
        writer = self._writer
        with writer.loop(self._zero, writer.constant(self.block)) as lane:
            cell = (within * self.block + lane).at_most(writer.integer(Argument.CELLS) - 1)
            with writer.loop(self._zero, self._d_own) as column:
                for term, stretches in enumerate(self._stretches):
                    feature = own[cell * self._d_own + column] * stretches[self._d_shared + column]
                    self._features[(self._d_own * term + column) * self.block + lane] = feature

    def _kernel_at(self, site: Value) -> list[Value]:
        terms = [self._term(term, site) for term in range(len(self._profiles))]
        return [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]

    def _term(self, term: int, site: Value) -> list[Value]:
        writer, profile, stretches = self._writer, self._profiles[term], self._stretches[term]
        position, common = self._sites + site * self._d, [writer.constant(0.0)]
        with writer.loop(self._zero, self._d_shared, common) as column:
            gap = (self._shared[column] - position[column]) * stretches[column]
            common[0] = common[0] + gap * gap
        squared = [writer.repeat(common[0])] * len(self._vectors)
        with writer.loop(self._zero, self._d_own, squared) as column:
            there = position[self._d_shared + column] * stretches[self._d_shared + column]
            features = self._load(self._features, self._d_own * term + column)
            gaps = [feature - there for feature in features]
            squared[:] = [total + gap * gap for total, gap in zip(squared, gaps, strict=True)]
        halvings = [(s if profile.is_rbf else s.sqrt()).at_most(MOST_HALVINGS) for s in squared]
        variance = self._variances[term]
        return [h.polynomial(profile.polynomial) * variance * (-h).exp2() for h in halvings]

    def _load(self, blocks: Array, number: Value) -> list[Value]:
        start = blocks + number * self.block
        return [start.vector(offset) for offset in self._vectors]

    def _store(self, blocks: Array, number: Value, values: Sequence[Value]) -> None:
        start = blocks + number * self.block
        for offset, value in zip(self._vectors, values, strict=True):
            start[offset] = value


class Matrix(_Blocks):
    """The `groups x n x cells` kernel."""

    def _finish(self, group: Value, within: Value) -> None:
        matrix = self._writer.array(Argument.MEANS)
        with self._writer.loop(self._zero, self._n) as site:
            number = (group * self._n + site) * self._per_group + within
            self._store(matrix, number, self._kernel_at(site))


class Moments(_Blocks):
    """The `groups x cells` means and explained variances."""

    def _finish(self, group: Value, within: Value) -> None:
        writer, number, means = self._writer, group * self._per_group + within, self._zeros()
        self._kernel = self._features + self._d * (len(self._profiles) * self.block)
        coefficients = writer.array(Argument.COEFFICIENTS)
        with writer.loop(self._zero, self._n, means) as site:
            self._store(self._kernel, site, values := self._kernel_at(site))
            coefficient = coefficients[site]
            means[:] = [m + value * coefficient for m, value in zip(means, values, strict=True)]
        self._store(writer.array(Argument.MEANS), number, means)
        self._store(writer.array(Argument.EXPLAINED), number, self._explained())

    def _explained(self) -> list[Value]:
        """Overwrite the kernel k with L⁻¹k, and return its squared norms."""
        writer, norms = self._writer, self._zeros()
        used = writer.integer(Argument.USED)
        # The first rows are the shortest, so those are the ones to solve alone.
        for start, stop, height in [(self._zero, used % _PANEL, 1), (used % _PANEL, used, _PANEL)]:
            with writer.loop(start, stop, norms, writer.constant(height).__add__) as top:
                for solved in self._solve_panel(top, height):
                    norms[:] = [n + part * part for n, part in zip(norms, solved, strict=True)]
        return norms

    def _solve_panel(self, top: Value, height: int) -> list[list[Value]]:
        writer, width = self._writer, len(self._vectors)
        rows = [writer.array(Argument.FACTOR) + (top + i) * self._n for i in range(height)]
        sums = [part for i in range(height) for part in self._load(self._kernel, top + i)]
        with writer.loop(self._zero, top, sums) as column:
            known = self._load(self._kernel, column)
            for i, row in enumerate(rows):
                own = slice(i * width, (i + 1) * width)
                sums[own] = _less(sums[own], known, row[column])
        solved: list[list[Value]] = []
        for i, row in enumerate(rows):
            rest = sums[i * width : (i + 1) * width]
            for j, known in enumerate(solved):
                rest = _less(rest, known, row[top + j])
            reciprocal = 1.0 / row[top + i]
            solved.append([part * reciprocal for part in rest])
            self._store(self._kernel, top + i, solved[-1])
        return solved

    def _zeros(self) -> list[Value]:
        return [self._writer.repeat(self._writer.constant(0.0))] * len(self._vectors)


def compile_program(
    kind: type[Matrix | Moments], profiles: Sequence[Profile], portable: bool = False
) -> Program:
    """Compile for a sum of kernels. A `portable` program uses no optional instructions."""
    written = kind(writer := Writer(portable), profiles)
    return Program(*writer.compile(), written.block)


def _less(totals: Sequence[Value], parts: Sequence[Value], factor: Value) -> list[Value]:
    repeated = factor.writer.repeat(factor)
    return [total - part * repeated for total, part in zip(totals, parts, strict=True)]
