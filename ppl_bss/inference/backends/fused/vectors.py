"""Arithmetic on one tile of particles, written as LLVM vector instructions."""

import math
from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from ppl_bss.inference.backends.counts import DRAWS
from ppl_bss.inference.backends.fused import counts

# Particles in a tile: one AVX2 register, or two of NEON or SSE2. A wide tile is one of AVX-512.
WIDTH, WIDE = 4, 8
ROW_BYTES = 8 * WIDTH

DOUBLE, INT32, INT64 = ir.DoubleType(), ir.IntType(32), ir.IntType(64)
Vector = Any

_INTRINSICS = {"abs": "fabs", "sqrt": "sqrt", "floor": "floor", "trunc": "trunc"}
_COMPARISONS = {"lt": "<", "le": "<=", "eq": "=="}
# Adding this to a double of moderate size leaves the nearest integer in its low bits.
_ROUNDER = 1.5 * 2**52
_LOG2_HEAD = math.floor(math.log(2) * 2**32) / 2**32
_LOG2_TAIL = 1.9082149292705877e-10  # log(2) - _LOG2_HEAD, to beyond double precision


class Vectors:
    def __init__(self, builder: ir.IRBuilder, width: int = WIDTH) -> None:
        self.builder, self.width = builder, width
        self._vector, self._integers = ir.VectorType(DOUBLE, width), ir.VectorType(INT64, width)

    def constant(self, value: float) -> Vector:
        return ir.Constant(self._vector, [float(value)] * self.width)

    def _bits(self, value: int) -> Vector:
        return ir.Constant(self._integers, [value] * self.width)

    def load(self, pointer: Any) -> Vector:
        return self.builder.load(self.builder.bitcast(pointer, self._vector.as_pointer()), align=8)

    def store(self, value: Vector, pointer: Any) -> None:
        self.builder.store(value, self.builder.bitcast(pointer, self._vector.as_pointer()), align=8)

    def splat(self, scalar: Any) -> Vector:
        single = self.builder.insert_element(self.constant(0), scalar, INT32(0))
        return self.builder.shuffle_vector(
            single, single, ir.Constant(ir.VectorType(INT32, self.width), [0] * self.width)
        )

    def fma(self, left: Vector, right: Vector, addend: Vector) -> Vector:
        return self._call(f"llvm.fmuladd.v{self.width}f64", self._vector, [left, right, addend])

    def select(
        self, comparison: str, left: Vector, right: float, chosen: Vector, otherwise: Vector
    ) -> Vector:
        return self.builder.select(
            self.builder.fcmp_ordered(comparison, left, self.constant(right)), chosen, otherwise
        )

    def apply(self, op: str, args: Sequence[Vector]) -> Vector:
        """One operation of the graph."""
        builder = self.builder
        if op in ("dot", "exp", "log"):
            return getattr(self, op)(*args)
        if op in _INTRINSICS:
            return self._call(f"llvm.{_INTRINSICS[op]}.v{self.width}f64", self._vector, args)
        if op in _COMPARISONS:
            return builder.select(
                builder.fcmp_ordered(_COMPARISONS[op], *args), self.constant(1), self.constant(0)
            )
        if op == "div":
            return builder.fdiv(*args)
        if op == "where":
            return self.select("==", args[0], 0, args[2], args[1])
        if op in ("maximum", "minimum"):
            second_wins = builder.fcmp_ordered("<" if op == "maximum" else ">", *args)
            return builder.select(
                builder.or_(second_wins, builder.fcmp_unordered("uno", args[1], args[1])), args[1], args[0]
            )
        result = self.constant(0)
        for lane in map(INT32, range(self.width)):  # the C library's function of the same name
            scalar = self._call(op, DOUBLE, [builder.extract_element(arg, lane) for arg in args])
            result = builder.insert_element(result, scalar, lane)
        return result

    def dot(self, *factors: Vector) -> Vector:
        # A long sum runs as two chains, so that one need not wait for each of the other's additions.
        chains = 2 if len(factors) > 16 else 1
        sums: list[Vector] = []
        for index, (left, right) in enumerate(zip(factors[::2], factors[1::2], strict=True)):
            if index < chains:
                sums.append(self.builder.fmul(left, right))
            else:
                sums[index % chains] = self.fma(left, right, sums[index % chains])
        return sums[0] if chains == 1 else self.builder.fadd(*sums)

    def exp(self, value: Vector) -> Vector:
        """exp(x) = 2^k exp(r) with |r| <= log(2) / 2, where Taylor's series is exact to rounding."""
        builder = self.builder
        value = self.select(
            "<", value, -746, self.constant(-746), self.select(">", value, 710, self.constant(710), value)
        )
        power = self._nearest(builder.fmul(value, self.constant(1 / math.log(2))))
        rest = self.fma(power, self.constant(-_LOG2_TAIL), self.fma(power, self.constant(-_LOG2_HEAD), value))
        result = self._polynomial(rest, [1 / math.factorial(order) for order in range(14)])
        half = self._nearest(builder.fmul(power, self.constant(0.5)))
        for part in (half, builder.fsub(power, half)):  # in two parts, since 2^k itself may overflow
            biased = builder.bitcast(builder.fadd(part, self.constant(_ROUNDER + 1023)), self._integers)
            result = builder.fmul(result, builder.bitcast(builder.shl(biased, self._bits(52)), self._vector))
        return result

    def log(self, value: Vector) -> Vector:
        """log(2^k m) = k log(2) + 2 atanh((m - 1) / (m + 1)), with m between sqrt(1/2) and sqrt(2)."""
        builder = self.builder
        tiny = builder.fcmp_ordered("<", value, self.constant(2.0**-1022))
        bits = builder.bitcast(
            builder.select(tiny, builder.fmul(value, self.constant(2.0**54)), value), self._integers
        )
        one, root_half = 1023 << 52, (1022 << 52) + round((math.sqrt(2) - 1) * 2**52)
        shifted = builder.add(bits, self._bits(one - root_half))
        mantissa = builder.bitcast(
            builder.add(builder.and_(shifted, self._bits(2**52 - 1)), self._bits(root_half)), self._vector
        )
        biased = builder.bitcast(
            builder.or_(builder.lshr(shifted, self._bits(52)), self._bits((1023 + 52) << 52)), self._vector
        )
        power = builder.fsub(
            biased, builder.select(tiny, self.constant(2**52 + 1023 + 54), self.constant(2**52 + 1023))
        )
        ratio = builder.fdiv(
            builder.fsub(mantissa, self.constant(1)), builder.fadd(mantissa, self.constant(1))
        )
        series = self._polynomial(builder.fmul(ratio, ratio), [2 / order for order in range(1, 21, 2)])
        result = self.fma(power, self.constant(math.log(2)), builder.fmul(ratio, series))
        at_edge = self.select("==", value, 0, self.constant(-math.inf), self.constant(math.nan))
        return self.select(">", value, 0, self.select("<", value, math.inf, result, value), at_edge)

    def _nearest(self, value: Vector) -> Vector:
        return self.builder.fsub(self.builder.fadd(value, self.constant(_ROUNDER)), self.constant(_ROUNDER))

    def _polynomial(self, value: Vector, coefficients: Sequence[float]) -> Vector:
        """Estrin's scheme, whose terms do not wait for one another as Horner's do."""
        terms = list(map(self.constant, coefficients))
        while len(terms) > 1:
            paired = [self.fma(high, value, low) for low, high in zip(terms[::2], terms[1::2], strict=False)]
            terms, value = paired + terms[2 * len(paired) :], self.builder.fmul(value, value)
        return terms[0]

    def _call(self, name: str, kind: Any, args: Sequence[Any]) -> Any:
        module = self.builder.module
        function = module.globals.get(name) or ir.Function(
            module, ir.FunctionType(kind, [kind] * len(args)), name
        )
        if name in DRAWS and function.is_declaration:
            counts.define(function)
        return self.builder.call(function, args)
