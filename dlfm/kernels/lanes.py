"""`Lanes`: a numba value that holds one number for each of `WIDTH` series, or samples.

Arithmetic on it compiles to vector instructions, so a kernel reads like the formulas for one
series and runs on many. Every lane goes through the same instructions, whatever its neighbours
hold. A condition is a `Lanes` of booleans: choose with `where`, and branch with `any_lane`.
A plain number beside a `Lanes` takes its type.
"""

import math
import operator
from collections.abc import Callable
from functools import reduce
from typing import Any, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.unsafe.ndarray import to_fixed_tuple

WIDTH = 32  # a few registers wide, so that independent instructions overlap

Lanes: TypeAlias = Any
_INT32 = ir.IntType(32)


class LanesType(types.Type):
    """numba's type of a `Lanes` whose numbers are of `dtype`."""

    def __init__(self, dtype: types.Type) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, WIDTH))


CONDITION = LanesType(types.boolean)


def splat(builder: Any, scalar: Any) -> Any:
    """Emit a vector with `scalar` in every lane."""
    blank = ir.Constant(ir.VectorType(scalar.type, WIDTH), ir.Undefined)
    first_lane = ir.Constant(ir.VectorType(_INT32, WIDTH), None)
    return builder.shuffle_vector(
        builder.insert_element(blank, scalar, _INT32(0)), blank, first_lane
    )


def call_llvm(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Emit a call of an LLVM intrinsic."""
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}")
    return builder.call(function, arguments)


def llvm_suffix(vector: Any) -> str:
    """The name that LLVM's intrinsics give a vector type, such as "v32f64"."""
    return f"v{WIDTH}{vector.element.intrinsic_name}"


def _common(*kinds: types.Type) -> LanesType | None:
    """The one `Lanes` type among the operands, if the rest are plain numbers."""
    found = {kind for kind in kinds if not isinstance(kind, types.Number | types.Boolean)}
    only = found.pop() if len(found) == 1 else None
    return only if isinstance(only, LanesType) else None


def _spread(context: Any, builder: Any, kinds: Any, values: Any, lanes: Any) -> list[Any]:
    return [
        value if kind == lanes else splat(builder, context.cast(builder, value, kind, lanes.dtype))
        for kind, value in zip(kinds, values, strict=True)
    ]


def _binary(functions: list[Any], emit: Callable[..., Any], result: Any = None) -> None:
    """Teach numba an operator; `emit(builder, dtype, a, b)` gives its instruction."""

    def typer(a: types.Type, b: types.Type) -> LanesType | None:
        return (result or _common(a, b)) if _common(a, b) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        lanes: Any = _common(*signature.args)
        return emit(builder, lanes.dtype, *_spread(context, builder, signature.args, values, lanes))

    for function in functions:
        type_callable(function)(lambda context: typer)
        lower_builtin(function, LanesType, LanesType)(lower)
        for plain in (types.Number, types.Boolean):
            lower_builtin(function, LanesType, plain)(lower)
            lower_builtin(function, plain, LanesType)(lower)


def _arithmetic(name: str, on_floats: str, on_integers: str) -> None:
    def emit(builder: Any, dtype: types.Type, a: Any, b: Any) -> Any:
        return getattr(builder, on_floats if isinstance(dtype, types.Float) else on_integers)(a, b)

    _binary([getattr(operator, f"__{name}__"), getattr(operator, f"__i{name}__")], emit)


def _comparison(function: Any, symbol: str) -> None:
    def emit(builder: Any, dtype: Any, a: Any, b: Any) -> Any:
        if isinstance(dtype, types.Float):
            return (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(
                symbol, a, b
            )
        return (builder.icmp_signed if dtype.signed else builder.icmp_unsigned)(symbol, a, b)

    _binary([function], emit, CONDITION)


def _unary(function: Any, emit: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda context: lambda x: _common(x))
    lower_builtin(function, LanesType)(lambda _, builder, __, values: emit(builder, *values))


def _math(name: str) -> Callable[..., Any]:
    return lambda builder, x, *rest: call_llvm(
        builder, f"{name}.{llvm_suffix(x.type)}", x.type, x, *rest
    )


_arithmetic("add", "fadd", "add")
_arithmetic("sub", "fsub", "sub")
_arithmetic("mul", "fmul", "mul")
_arithmetic("truediv", "fdiv", "")
_arithmetic("and", "", "and_")
_arithmetic("or", "", "or_")
_arithmetic("xor", "", "xor")
_arithmetic("lshift", "", "shl")
_arithmetic("rshift", "", "lshr")
_comparison(operator.lt, "<")
_comparison(operator.le, "<=")
_comparison(operator.gt, ">")
_comparison(operator.ge, ">=")
_comparison(operator.eq, "==")
_comparison(operator.ne, "!=")
_unary(operator.neg, lambda builder, x: builder.fneg(x))
_unary(operator.invert, lambda builder, x: builder.xor(x, splat(builder, x.type.element(-1))))
_unary(abs, _math("fabs"))


def _lanewise(emit: Callable[..., Any], lanes: Any, *kinds: types.Type) -> Any:
    """An intrinsic's signature and code, with every operand spread to `lanes`."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return emit(builder, *_spread(context, builder, signature.args, values, lanes))

    return lanes(*kinds), lower


def primitive(definition: Callable[..., Any]) -> Any:
    """numba's `intrinsic`, with a type that lets kernels call the result."""
    return intrinsic(definition)


@primitive
def sqrt(_: Any, x: Any) -> Any:
    """The square root of each lane, or of a plain number. It is NaN below 0."""
    if isinstance(x, types.Float):  # so that one function can serve numbers and `Lanes`
        return x(x), lambda context, builder, signature, values: context.get_function(
            math.sqrt, signature
        )(builder, values)
    return _lanewise(_math("sqrt"), x, x)


@primitive
def floor(_: Any, x: Any) -> Any:
    """Each lane rounded down to a whole number, still as a float."""
    return _lanewise(_math("floor"), x, x)


@primitive
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Multiply and add: a b + c, in one instruction where the processor has one."""
    return _lanewise(_math("fmuladd"), _common(a, b, c), a, b, c)


first_terms: Any = to_fixed_tuple  # (array, a constant length): its start, for `polynomial`


@primitive
def polynomial(_: Any, x: Any, c: Any) -> Any:
    """Evaluate c[0] + c[1] x + c[2] x² + … for a tuple c, with no loop.

    The even and the odd powers each follow Horner's rule, so that neither waits for the other.
    """

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        terms = _spread(context, builder, c, cgutils.unpack_tuple(builder, values[1]), x)
        square, multiply_add = builder.fmul(values[0], values[0]), _math("fmuladd")
        even, odd = (
            reduce(lambda total, term: multiply_add(builder, total, square, term), some[::-1])
            for some in (terms[::2], terms[1::2])
        )
        return multiply_add(builder, odd, values[0], even)

    return x(x, c), lower


@primitive
def at_least(_: Any, x: Any, low: Any) -> Any:
    """Each lane raised to a lower bound: max(x, low), and `low` where x is NaN."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered(">", x, y), x, y), x, x, low)


@primitive
def at_most(_: Any, x: Any, high: Any) -> Any:
    """Each lane cut to an upper bound: min(x, high), and `high` where x is NaN."""
    return _lanewise(lambda b, x, y: b.select(b.fcmp_ordered("<", x, y), x, y), x, x, high)


@primitive
def where(_: Any, condition: Any, yes: Any, no: Any) -> Any:
    """Choose lane by lane: `yes` where the condition holds, else `no`. Both are computed."""
    if isinstance(condition, types.Boolean):
        return yes(condition, yes, yes), lambda _, builder, __, values: builder.select(*values)
    lanes = _common(yes, no) or LanesType(types.float64)

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        choices = _spread(context, builder, signature.args[1:], values[1:], lanes)
        return builder.select(values[0], *choices)

    return lanes(CONDITION, yes, no), lower


@primitive
def any_lane(_: Any, condition: Any) -> Any:
    """Whether the condition holds in at least one lane, as a plain boolean to branch on."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(values[0], ir.IntType(WIDTH))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(CONDITION), lower


@primitive
def every_lane(_: Any, number: Any) -> Any:
    """The same number in every lane."""
    return _lanewise(lambda builder, x: x, LanesType(types.unliteral(number)), number)


@primitive
def lane_numbers(_: Any) -> Any:
    """Each lane's own number 0, 1, 2 …, as uint32."""
    numbers = ir.Constant(ir.VectorType(_INT32, WIDTH), list(range(WIDTH)))
    return LanesType(types.uint32)(), lambda *_: numbers


@primitive
def convert(_: Any, x: Any, dtype: Any) -> Any:
    """Convert each lane to `dtype`: the nearest float, or the integer towards zero.

    Integers count as signed.
    """
    source, target = x.dtype, dtype.instance_type

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if source == target:
            return values[0]
        if isinstance(source, types.Integer):
            instruction = builder.sitofp
        elif isinstance(target, types.Integer):
            instruction = builder.fptosi
        else:
            instruction = builder.fpext if target.bitwidth > source.bitwidth else builder.fptrunc
        return instruction(values[0], context.get_value_type(signature.return_type))

    return LanesType(target)(x, dtype), lower


@primitive
def reinterpret(_: Any, x: Any, dtype: Any) -> Any:
    """The same bits as another type of the same size."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(signature.return_type))

    return LanesType(dtype.instance_type)(x, dtype), lower
