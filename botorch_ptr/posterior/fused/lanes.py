"""Write a loop over vectors of float64 in Python, and have LLVM compile it for this processor."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from llvmlite import binding, ir

REAL, WHOLE = ir.DoubleType(), ir.IntType(64)
# Adding this leaves a number's nearest integer in the low bits of the sum.
_ROUNDER = 1.5 * 2.0**52
# Taylor's series of 2^x, which is exact to rounding for |x| ≤ 1/2.
_EXP2 = [math.log(2) ** k / math.factorial(k) for k in range(13)]


@dataclass(frozen=True)
class Value:
    """An integer, a float64 or a vector of them, in the function that is being written."""

    writer: "Writer"
    raw: Any

    def __add__(self, other: Any) -> "Value":
        return self._apply("add", other)

    def __sub__(self, other: Any) -> "Value":
        return self._apply("sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self._apply("mul", other)

    def __floordiv__(self, other: Any) -> "Value":
        return self._apply("udiv", other)

    def __mod__(self, other: Any) -> "Value":
        return self._apply("urem", other)

    def __rtruediv__(self, number: float) -> "Value":
        return self._like(number)._apply("div", self)

    def __neg__(self) -> "Value":
        return Value(self.writer, self.writer.builder.fneg(self.raw))

    def at_most(self, limit: Any) -> "Value":
        """NaN stays NaN."""
        builder, limit = self.writer.builder, self._like(limit).raw
        compare = builder.icmp_signed if self.raw.type == WHOLE else builder.fcmp_ordered
        return Value(self.writer, builder.select(compare(">", self.raw, limit), limit, self.raw))

    def sqrt(self) -> "Value":
        module, kind = self.writer.builder.module, self.raw.type
        name = f"llvm.sqrt.v{kind.count}f64"
        root = module.globals.get(name) or ir.Function(module, ir.FunctionType(kind, [kind]), name)
        return Value(self.writer, self.writer.builder.call(root, [self.raw]))

    def exp2(self) -> "Value":
        """For vectors whose results are normal numbers."""
        builder, rounded = self.writer.builder, self + _ROUNDER
        integers = ir.VectorType(WHOLE, self.raw.type.count)
        bias, shift = (self.writer.constant(number).repeated(integers) for number in (1023, 52))
        exponent = builder.add(builder.bitcast(rounded.raw, integers), bias.raw)
        power = builder.bitcast(builder.shl(exponent, shift.raw), self.raw.type)
        return (self - (rounded - _ROUNDER)).polynomial(_EXP2) * Value(self.writer, power)

    def polynomial(self, coefficients: Sequence[float]) -> "Value":
        """By Horner's rule. The constant comes first."""
        total = self._like(coefficients[-1])
        for coefficient in reversed(coefficients[:-1]):
            total = total * self + coefficient
        return total

    def repeated(self, kind: Any) -> "Value":
        """A vector of that type with this number in every lane."""
        builder, index = self.writer.builder, ir.IntType(32)
        first = builder.insert_element(_zeros(kind), self.raw, index(0))
        zeros = _zeros(ir.VectorType(index, kind.count))
        return Value(self.writer, builder.shuffle_vector(first, first, zeros))

    def _like(self, other: Any) -> "Value":
        if not isinstance(other, Value):
            other = Value(self.writer, getattr(self.raw.type, "element", self.raw.type)(other))
        return other if other.raw.type == self.raw.type else other.repeated(self.raw.type)

    def _apply(self, operation: str, other: Any) -> "Value":
        builder, operands = self.writer.builder, (self.raw, self._like(other).raw)
        if self.raw.type == WHOLE:
            return Value(self.writer, getattr(builder, operation)(*operands))
        # Products may fuse with sums, but nothing is reordered.
        return Value(self.writer, getattr(builder, f"f{operation}")(*operands, flags=["contract"]))


@dataclass(frozen=True)
class Array:
    """float64 values in memory."""

    writer: "Writer"
    raw: Any

    def __add__(self, offset: Any) -> "Array":
        index = offset.raw if isinstance(offset, Value) else WHOLE(offset)
        return Array(self.writer, self.writer.builder.gep(self.raw, [index]))

    def __getitem__(self, offset: Any) -> Value:
        return Value(self.writer, self.writer.builder.load((self + offset).raw))

    def __setitem__(self, offset: Any, value: Value) -> None:
        """Store a number, or a vector from there on."""
        self.writer.builder.store(value.raw, (self + offset)._as(value.raw.type), align=8)

    def vector(self, offset: Any, lanes: int) -> Value:
        """LLVM spreads a long one over registers, whose steps then overlap."""
        start = (self + offset)._as(ir.VectorType(REAL, lanes))
        return Value(self.writer, self.writer.builder.load(start, align=8))

    def _as(self, kind: Any) -> Any:
        return self.writer.builder.bitcast(self.raw, kind.as_pointer())


class Writer:
    """A function of one pointer to 64-bit arguments, which several threads may run at once.

    Attributes:
        lanes: The number of values in a register.
        registers: The number of those.
    """

    def __init__(self, portable: bool = False) -> None:
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        features: Any = {} if portable else binding.get_host_cpu_features()
        self._machine = binding.Target.from_default_triple().create_target_machine(
            cpu="" if portable else binding.get_host_cpu_name(),
            features=features.flatten() if features else "",
            jit=True,
        )
        self.lanes = 8 if features.get("avx512f") else 4 if features.get("avx") else 2
        is_x86 = binding.get_default_triple().startswith("x86")
        self.registers = 16 if is_x86 and self.lanes < 8 else 32
        signature = ir.FunctionType(ir.VoidType(), [WHOLE.as_pointer()])
        self._function = ir.Function(ir.Module(), signature, "run")
        self.builder = ir.IRBuilder(self._function.append_basic_block())

    def integer(self, position: int) -> Value:
        return Value(self, self.builder.load(self._argument(position)))

    def array(self, position: int) -> Array:
        return Array(self, self.builder.inttoptr(self.integer(position).raw, REAL.as_pointer()))

    def take_ticket(self, position: int) -> Value:
        """Count an argument up. No two threads get the same number."""
        counter = self._argument(position)
        return Value(self, self.builder.atomic_rmw("add", counter, WHOLE(1), "monotonic"))

    def constant(self, number: float) -> Value:
        return Value(self, WHOLE(number) if isinstance(number, int) else REAL(number))

    def zeros(self, lanes: int) -> Value:
        return Value(self, _zeros(ir.VectorType(REAL, lanes)))

    @contextmanager
    def loop(
        self,
        start: Value,
        stop: Value,
        carried: list[Value] | None = None,
        step: Callable[[Value], Value] = lambda counter: counter + 1,
    ) -> Iterator[Value]:
        """Write the block once for all counters under `stop`. It may replace items of `carried`."""
        builder, before, carried = self.builder, self.builder.block, carried or []
        head, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(head)
        builder.position_at_end(head)
        merged = [Value(self, builder.phi(value.raw.type)) for value in [start, *carried]]
        for node, value in zip(merged, [start, *carried], strict=True):
            node.raw.add_incoming(value.raw, before)
        counter, *carried[:] = merged
        builder.cbranch(builder.icmp_signed("<", counter.raw, stop.raw), body, after)
        builder.position_at_end(body)
        yield counter
        for node, value in zip(merged, [step(counter), *carried], strict=True):
            node.raw.add_incoming(value.raw, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        carried[:] = merged[1:]

    def compile(self) -> tuple[int, object]:
        """The function's address, and an object that must live as long as that is used."""
        self.builder.ret_void()
        module = binding.parse_assembly(str(self._function.module))
        module.verify()
        engine = binding.create_mcjit_compiler(module, self._machine)
        engine.finalize_object()
        return engine.get_function_address("run"), engine

    def _argument(self, position: int) -> Any:
        return self.builder.gep(self._function.args[0], [WHOLE(position)])


def _zeros(kind: Any) -> Any:
    return kind(None)  # One word, where a list of lanes is slow to write and to parse.
