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

# The rows of the factor that are solved together, and the sites whose distances are interleaved.
_PANEL, _SITES = 6, 2


class Argument(enum.IntEnum):
    """Positions in a program's list. A cell has the shared features of its group, and its own."""

    # Counters, from zero.
    THREAD, TICKET = range(2)
    # Sizes. A variance counts the first `USED` of the `N` sites. A ticket is for `RUN` blocks.
    GROUPS, CELLS, D_SHARED, D_OWN, N, USED, RUN = range(2, 9)
    # From one group's sites and own features to the next's, and from one thread's scratch.
    SITES_STRIDE, OWN_STRIDE, SCRATCH_STRIDE, SCRATCH = range(9, 13)
    # terms x d, terms x 3, groups x d_shared, cells x d_own, and n x d.
    STRETCHES, WEIGHTS, SHARED, OWN, SITES = range(13, 18)
    # Results have their cells in whole blocks. A matrix takes the place of the means.
    MEANS, EXPLAINED, COEFFICIENTS, FACTOR = range(18, 22)


class Program(NamedTuple):
    """Compiled code, and the number of cells in its blocks."""

    address: int
    engine: object
    block: int

    def scratch(self, n: int, d: int, terms: int) -> int:
        """The floats that a thread needs: one block's features, and `_Blocks._buffer`s."""
        return (d + (2 + 2 * terms) * (n + _SITES)) * self.block


class _Points(NamedTuple):
    """`size x width` features, which stand for the sites' columns from `column` on."""

    features: Array
    size: Value
    width: Value
    column: Value


class _Blocks(ABC):
    """Threads take tickets for their work in turn. No result depends on which thread that was."""

    def __init__(self, writer: Writer, profiles: Sequence[Profile]) -> None:
        self._writer, self._profiles, self._zero = writer, profiles, writer.constant(0)
        # A panel's sums fill three quarters of the registers.
        self.block = writer.registers // 8 * writer.lanes
        integer, array = writer.integer, writer.array
        self._groups, cells, d_shared, d_own, self._n = (
            integer(Argument[name]) for name in ("GROUPS", "CELLS", "D_SHARED", "D_OWN", "N")
        )
        self._shared = _Points(array(Argument.SHARED), self._groups, d_shared, self._zero)
        self._own = _Points(array(Argument.OWN), cells, d_own, d_shared)
        self._d, self._sites = d_shared + d_own, array(Argument.SITES)
        thread = writer.take_ticket(Argument.THREAD)
        self._features = array(Argument.SCRATCH) + thread * integer(Argument.SCRATCH_STRIDE)
        self._kernel, self._squared = self._buffer(0), self._buffer(1)
        self._per_group = _rounded_up(cells, self.block)

        def take(_: object = None) -> Value:
            return writer.take_ticket(Argument.TICKET)

        with writer.loop(take(), self._tickets(), step=take) as ticket:
            self._work(ticket)

    @abstractmethod
    def _tickets(self) -> Value: ...

    @abstractmethod
    def _work(self, ticket: Value) -> None: ...

    def _buffer(self, number: int) -> Array:
        """A block for each site, and a few more to round their number up."""
        return self._features + (self._d + (self._n + _SITES) * number) * self.block

    def _distances(self, term: int, points: _Points, number: Value, target: Array) -> None:
        """Fill a buffer with the squared distances from the sites to a block of points.

        A trend takes dot products in their place.
        """
        writer, power = self._writer, self._profiles[term].power

        def stretched(feature: Value, stretch: Value) -> Value:
            value = feature * stretch
            return value * value if power == 2 else value

        stretches = writer.array(Argument.STRETCHES) + self._d * term + points.column
        with writer.loop(self._zero, writer.constant(self.block)) as lane:
            row = (number * self.block + lane).at_most(points.size - 1)  # The last fills the rest.
            with writer.loop(self._zero, points.width) as column:
                feature = points.features[row * points.width + column]
                self._features[column * self.block + lane] = stretched(feature, stretches[column])
        with writer.loop(self._zero, self._n, step=lambda top: top + _SITES) as top:
            sites = [(top + i).at_most(self._n - 1) * self._d for i in range(_SITES)]
            positions = [self._sites + site + points.column for site in sites]
            sums = [writer.zeros(self.block)] * _SITES
            with writer.loop(self._zero, points.width, sums) as column:
                features = self._load(self._features, column)
                for i, own in enumerate(positions):
                    theirs = stretched(own[column], stretches[column])
                    gap = features - theirs
                    sums[i] = sums[i] + (features * theirs if power else gap * gap)
            for i, total in enumerate(sums):
                target[(top + i) * self.block] = total

    def _correlation(self, term: int, squared: Value) -> Value:
        if (profile := self._profiles[term]).power:
            return squared
        halvings = (squared if profile.is_rbf else squared.sqrt()).at_most(MOST_HALVINGS)
        return halvings.polynomial(profile.polynomial) * (-halvings).exp2()

    def _with_term(self, term: int, site: Value, correlations: Value) -> Value:
        """The kernel's sum at a site, up to this term."""
        weights = self._writer.array(Argument.WEIGHTS) + 3 * term
        if self._profiles[term].power:
            values = (correlations * weights[2] + weights[1]) * correlations + weights[0]
        else:
            values = correlations * weights[0]
        return values + self._load(self._kernel, site) if term else values

    def _load(self, blocks: Array, number: Value) -> Value:
        return blocks.vector(number * self.block, self.block)


class Matrix(_Blocks):
    """The `groups x n x cells` kernel. Groups share no features, but may have their own sites."""

    def _tickets(self) -> Value:
        return self._groups * self._per_group

    def _work(self, ticket: Value) -> None:
        writer, group, within = self._writer, ticket // self._per_group, ticket % self._per_group
        self._sites += group * writer.integer(Argument.SITES_STRIDE)
        features = self._own.features + group * writer.integer(Argument.OWN_STRIDE)
        for term in range(len(self._profiles)):
            self._distances(term, self._own._replace(features=features), within, self._squared)
            with writer.loop(self._zero, self._n) as site:
                correlations = self._correlation(term, self._load(self._squared, site))
                total = self._with_term(term, site, correlations)
                if term < len(self._profiles) - 1:
                    self._kernel[site * self.block] = total
                else:
                    number = (group * self._n + site) * self._per_group + within
                    writer.array(Argument.MEANS)[number * self.block] = total


class Moments(_Blocks):
    """The `groups x cells` means and explained variances.

    A ticket is for a block of groups and a run of blocks of cells. A squared distance is a part in
    the group plus a part in the cell, and an RBF is a product of such parts, so each is reused.
    """

    def _tickets(self) -> Value:
        self._run = self._writer.integer(Argument.RUN)
        self._runs = _rounded_up(self._per_group, self._run)
        return _rounded_up(self._groups, self.block) * self._runs

    def _work(self, ticket: Value) -> None:
        writer, groups, first = self._writer, ticket // self._runs, ticket % self._runs * self._run
        in_groups = self._parts(self._shared, groups, 2)
        count = (self._groups - groups * self.block).at_most(self.block)
        with writer.loop(first, (first + self._run).at_most(self._per_group)) as within:
            in_cells = self._parts(self._own, within, 2 + len(self._profiles))
            with writer.loop(self._zero, count) as lane:
                for term, (shared, own) in enumerate(zip(in_groups, in_cells, strict=True)):
                    means = self._add_term(term, shared + lane, own)
                start = ((groups * self.block + lane) * self._per_group + within) * self.block
                writer.array(Argument.MEANS)[start] = means
                writer.array(Argument.EXPLAINED)[start] = self._explained()

    def _parts(self, points: _Points, number: Value, first_buffer: int) -> list[Array]:
        parts = [self._buffer(first_buffer + term) for term in range(len(self._profiles))]
        for term, (part, profile) in enumerate(zip(parts, self._profiles, strict=True)):
            self._distances(term, points, number, part)
            if profile.is_rbf:
                with self._writer.loop(self._zero, self._n) as site:
                    part[site * self.block] = self._correlation(term, self._load(part, site))
        return parts

    def _add_term(self, term: int, shared: Array, own: Array) -> Value:
        """Join a term's parts and add it to the kernel. Returns the means of the terms so far."""
        writer, is_rbf = self._writer, self._profiles[term].is_rbf
        coefficients, means = writer.array(Argument.COEFFICIENTS), [writer.zeros(self.block)]
        with writer.loop(self._zero, self._n, means) as site:
            first, second = self._load(own, site), shared[site * self.block]
            values = first * second if is_rbf else self._correlation(term, first + second)
            self._kernel[site * self.block] = total = self._with_term(term, site, values)
            means[0] = means[0] + total * coefficients[site]
        return means[0]

    def _explained(self) -> Value:
        """Overwrite the kernel k with L⁻¹k, and return its squared norms."""
        writer, norms = self._writer, [self._writer.zeros(self.block)]
        used = writer.integer(Argument.USED)
        # The first rows are the shortest, so those are the ones to solve alone.
        for start, stop, height in [(self._zero, used % _PANEL, 1), (used % _PANEL, used, _PANEL)]:
            with writer.loop(start, stop, norms, writer.constant(height).__add__) as top:
                for solved in self._solve_panel(top, height):
                    norms[0] = norms[0] + solved * solved
        return norms[0]

    def _solve_panel(self, top: Value, height: int) -> list[Value]:
        writer = self._writer
        rows = [writer.array(Argument.FACTOR) + (top + i) * self._n for i in range(height)]
        sums = [self._load(self._kernel, top + i) for i in range(height)]
        with writer.loop(self._zero, top, sums) as column:
            known = self._load(self._kernel, column)
            sums[:] = [total - known * row[column] for total, row in zip(sums, rows, strict=True)]
        solved: list[Value] = []
        for i, (rest, row) in enumerate(zip(sums, rows, strict=True)):
            for j, known in enumerate(solved):
                rest = rest - known * row[top + j]
            solved.append(rest * (1.0 / row[top + i]))
            self._kernel[(top + i) * self.block] = solved[-1]
        return solved


def compile_program(
    kind: type[Matrix | Moments], profiles: Sequence[Profile], portable: bool = False
) -> Program:
    """Compile for a sum of kernels. A `portable` program uses no optional instructions."""
    written = kind(writer := Writer(portable), profiles)
    return Program(*writer.compile(), written.block)


def _rounded_up(count: Value, size: Value | int) -> Value:
    """The number of parts of that size."""
    return (count + size - 1) // size
