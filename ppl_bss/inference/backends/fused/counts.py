"""The Poisson and binomial draws of `backends/counts.py`, as scalar LLVM functions."""

from typing import Any

from llvmlite import ir

from ppl_bss.inference.backends.counts import NEGLIGIBLE

_DOUBLE = ir.DoubleType()
_ONE = _DOUBLE(1.0)


def define(function: ir.Function) -> None:
    """Gives a body to the declaration of `poisson_draw` or `binomial_draw`."""
    function.linkage = "private"
    builder = ir.IRBuilder(function.append_basic_block())
    add, sub, mul = builder.fadd, builder.fsub, builder.fmul

    def call(name: str, value: Any) -> Any:
        module = function.module
        known = module.globals.get(name) or ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE]), name)
        return builder.call(known, [value])

    if function.name == "poisson_draw":
        uniform, odds = function.args
        mode, top, slope = call("llvm.floor.f64", odds), _ONE, _DOUBLE(0.0)
        log_peak = sub(mul(mode, call("log", odds)), odds)
    else:
        uniform, count, chance = function.args
        top, slope, odds = add(count, _ONE), _ONE, builder.fdiv(chance, sub(_ONE, chance))
        mode = call("llvm.floor.f64", mul(top, chance))
        log_peak = add(mul(mode, call("log", odds)), mul(count, call("log1p", builder.fneg(chance))))
        log_peak = add(log_peak, sub(call("lgamma", top), call("lgamma", sub(top, mode))))
    peak = call("exp", sub(log_peak, call("lgamma", add(mode, _ONE))))
    _search(builder, sub(uniform, peak), mode, peak, (odds, top, slope))


def _search(
    builder: ir.IRBuilder, first_rest: Any, mode: Any, peak: Any, ratio: tuple[Any, Any, Any]
) -> None:
    odds, top, slope = ratio
    sub, mul, zero = builder.fsub, builder.fmul, _DOUBLE(0.0)

    def leave_if(condition: Any, count: Any) -> None:
        with builder.if_then(condition):
            builder.ret(count)

    leave_if(builder.fcmp_unordered("<", first_rest, zero), mode)
    entry, turn = builder.block, builder.append_basic_block()
    builder.branch(turn)
    builder.position_at_end(turn)
    carried = rest, above, below, higher, lower = [builder.phi(_DOUBLE) for _ in range(5)]
    higher = builder.fadd(higher, _ONE)
    above = mul(above, builder.fdiv(mul(odds, sub(top, mul(slope, higher))), higher))
    below = mul(below, builder.fdiv(lower, mul(odds, sub(top, mul(slope, lower)))))
    lower, rest = sub(lower, _ONE), sub(rest, above)
    leave_if(builder.fcmp_ordered("<", rest, zero), higher)
    rest = sub(rest, below)
    leave_if(builder.fcmp_ordered("<", rest, zero), lower)
    leave_if(builder.fcmp_unordered("<=", builder.fadd(above, below), _DOUBLE(NEGLIGIBLE)), mode)
    firsts, laters = (first_rest, peak, peak, mode, mode), (rest, above, below, higher, lower)
    for value, first, later in zip(carried, firsts, laters, strict=True):
        value.add_incoming(first, entry)
        value.add_incoming(later, builder.block)
    builder.branch(turn)
