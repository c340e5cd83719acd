"""Scalars and vectors that emit LLVM instructions when Python does arithmetic on them.

A kernel's body runs once, when it is compiled. Its Python loops over the rank therefore unroll,
and its vectors are explicit: nothing is left to the vectoriser, and LLVM splits each vector to
fit whatever registers the machine has.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar

from llvmlite import binding, ir
from numba.core import cgutils, config

LANES = 16
# A machine with AVX-512 has 32 registers of 16 lanes. Any other is taken to have 16 of 8 lanes.
# This changes how the work is laid out, and never its result.
_FEATURES = config.CPU_FEATURES  # type: ignore[attr-defined]
WIDE = "+avx512f" in (binding.get_host_cpu_features().flatten() if _FEATURES is None else _FEATURES)
BYTE, WORD, INDEX = (ir.IntType(bits) for bits in (8, 32, 64))
FLOAT, DOUBLE = ir.FloatType(), ir.DoubleType()

BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")


def _operator(real: str, whole: str, swap: bool = False) -> Callable[..., "Value"]:
    def apply(self: "Value", other: "Value | float") -> "Value":
        left, right = _align(other, self) if swap else _align(self, other)
        return Value(getattr(BUILDER.get(), real if left.is_real else whole)(left.ir, right.ir))

    return apply


def _comparison(symbol: str) -> Callable[..., "Value"]:
    def apply(self: "Value", other: "Value | float") -> "Value":
        left, right = _align(self, other)
        compare = BUILDER.get().fcmp_ordered if left.is_real else BUILDER.get().icmp_signed
        return Value(compare(symbol, left.ir, right.ir))

    return apply


class Value:
    """A scalar or a vector. A scalar beside a vector is repeated in every lane."""

    def __init__(self, value: ir.Value) -> None:
        self.ir = value
        is_vector = isinstance(value.type, ir.VectorType)
        self.width: int | None = value.type.count if is_vector else None
        self.kind = value.type.element if is_vector else value.type
        self.is_real = not isinstance(self.kind, ir.IntType)

    __add__, __radd__ = _operator("fadd", "add"), _operator("fadd", "add", True)
    __sub__, __rsub__ = _operator("fsub", "sub"), _operator("fsub", "sub", True)
    __mul__, __rmul__ = _operator("fmul", "mul"), _operator("fmul", "mul", True)
    __truediv__, __rtruediv__ = _operator("fdiv", ""), _operator("fdiv", "", True)
    __floordiv__, __mod__ = _operator("", "sdiv"), _operator("", "srem")
    __and__, __or__, __xor__ = _operator("", "and_"), _operator("", "or_"), _operator("", "xor")
    __lshift__, __rshift__ = _operator("", "shl"), _operator("", "lshr")
    __lt__, __le__ = _comparison("<"), _comparison("<=")
    __gt__, __ge__ = _comparison(">"), _comparison(">=")
    equals = _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known while compiling; use `where` or `when`.")

    def __neg__(self) -> "Value":
        return Value(BUILDER.get().fneg(self.ir))

    def __abs__(self) -> "Value":
        return call("fabs", self)

    def sqrt(self) -> "Value":
        return call("sqrt", self)

    def to(self, kind: ir.Type) -> "Value":
        """Convert the number. Bits and bytes widen with their sign, words without."""
        if kind == self.kind:
            return self
        builder = BUILDER.get()
        if not isinstance(kind, ir.IntType):
            widen = builder.fpext if kind == DOUBLE else builder.fptrunc
            convert = widen if self.is_real else builder.sitofp
        elif self.is_real:
            convert = builder.fptosi
        elif kind.width < self.kind.width:
            convert = builder.trunc
        else:
            convert = builder.zext if self.kind == WORD else builder.sext
        return Value(convert(self.ir, shaped(kind, self.width)))

    def bits_as(self, kind: ir.Type) -> "Value":
        return Value(BUILDER.get().bitcast(self.ir, shaped(kind, self.width)))

    def spread(self, width: int | None = LANES) -> "Value":
        """A scalar in every lane."""
        if self.width == width or width is None:
            return self
        empty = ir.Constant(shaped(self.kind, 1), None)
        return shuffle(Value(BUILDER.get().insert_element(empty, self.ir, WORD(0))), [0] * width)

    def lane(self, number: "Value") -> "Value":
        return Value(BUILDER.get().extract_element(self.ir, number.ir))

    def total(self) -> "Value":
        """The sum of the lanes, in a fixed order."""
        value, width = self, self.width or 1
        while (width := width // 2) > 0:
            value = shuffle(value, range(width)) + shuffle(value, range(width, 2 * width))
        return Value(BUILDER.get().extract_element(value.ir, WORD(0)))

    def count(self) -> "Value":
        """How many lanes of a mask are set."""
        packed = Value(BUILDER.get().bitcast(self.ir, ir.IntType(self.width)))
        return Value(BUILDER.get().zext(call("ctpop", packed).ir, INDEX))


def shaped(kind: ir.Type, width: int | None) -> ir.Type:
    return kind if width is None else ir.VectorType(kind, width)


def constant(number: float, kind: ir.Type = FLOAT, width: int | None = LANES) -> Value:
    scalar = ir.Constant(kind, int(number) if isinstance(kind, ir.IntType) else float(number))
    return Value(scalar if width is None else ir.Constant(shaped(kind, width), [scalar] * width))


def index(number: "Value | int") -> Value:
    return number.to(INDEX) if isinstance(number, Value) else constant(number, INDEX, None)


def lane_numbers(width: int = LANES) -> Value:
    return Value(ir.Constant(shaped(WORD, width), list(range(width))))


def _align(*operands: "Value | float") -> list[Value]:
    values = [operand for operand in operands if isinstance(operand, Value)]
    kind = values[0].kind if values else FLOAT
    width = next((value.width for value in values if value.width), None)
    return [
        operand.spread(width) if isinstance(operand, Value) else constant(operand, kind, width)
        for operand in operands
    ]


def declare(name: str, like: Value, result: ir.Type, arguments: Sequence[ir.Value]) -> ir.Value:
    """Call the LLVM intrinsic `name`, in its form for the type of `like`."""
    builder = BUILDER.get()
    suffix = (f"v{like.width}" if like.width else "") + like.kind.intrinsic_name
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments)


def call(name: str, *operands: Value | float) -> Value:
    values = _align(*operands)
    return Value(declare(name, values[0], values[0].ir.type, [value.ir for value in values]))


def fma(left: Value | float, right: Value | float, addend: Value | float) -> Value:
    """left * right + addend, in one instruction where there is one."""
    return call("fmuladd", left, right, addend)


def dot(left: Sequence[Value], right: Sequence[Value], start: Value | float = 0.0) -> Value:
    """start + left . right"""
    total = start
    for a, b in zip(left, right, strict=True):
        total = fma(a, b, total)
    assert isinstance(total, Value)
    return total


def where(condition: Value, chosen: Value | float, otherwise: Value | float) -> Value:
    first, second = (value.spread(condition.width) for value in _align(chosen, otherwise))
    return Value(BUILDER.get().select(condition.ir, first.ir, second.ir))


def at_least(value: Value, floor: Value | float) -> Value:
    """The larger of the two. NaN stays NaN."""
    return where(value < floor, floor, value)


def at_most(value: Value, ceiling: Value | float) -> Value:
    """The smaller of the two. NaN stays NaN."""
    return where(value > ceiling, ceiling, value)


def shuffle(first: Value, lanes: Sequence[int], second: Value | None = None) -> Value:
    """Pick lanes from `first` followed by `second`."""
    order = ir.Constant(shaped(WORD, len(lanes)), list(lanes))
    other = first if second is None else second
    return Value(BUILDER.get().shuffle_vector(first.ir, other.ir, order))


def join(first: Value, second: Value) -> Value:
    return shuffle(first, range(2 * (first.width or 1)), second)


def transpose(rows: Sequence[Value]) -> list[Value]:
    """Swap the rows and the lanes of a square of values."""
    rows = list(rows)
    for size in (1 << bit for bit in reversed(range(LANES.bit_length() - 1))):
        low = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
        for k in (k for k in range(LANES) if not k & size):
            upper, lower = rows[k], rows[k + size]
            rows[k] = shuffle(upper, low, lower)
            rows[k + size] = shuffle(upper, [lane + size for lane in low], lower)
    return rows


def totals(rows: Sequence[Value], combine: Callable[..., Value] = Value.__add__) -> Value:
    """The sum of each of LANES rows, or its product, in a lane of its own."""
    rows = list(rows)
    for size in (1 << bit for bit in reversed(range(LANES.bit_length() - 1))):
        low = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
        high = [lane + size for lane in low]
        rows = [
            combine(shuffle(upper, low, lower), shuffle(upper, high, lower))
            for upper, lower in zip(rows[:size], rows[size:], strict=True)
        ]
    return rows[0]


def pack(value: Value, chosen: Value) -> Value:
    """The chosen lanes of eight, moved to the front."""
    builder = BUILDER.get()
    orders = [sorted(range(8), key=lambda lane: not mask >> lane & 1) for mask in range(256)]
    table = ir.Constant(ir.ArrayType(BYTE, 256 * 8), bytearray(x for row in orders for x in row))
    stored = builder.module.globals.get("orders") or cgutils.global_constant(
        builder, "orders", table
    )
    rows = builder.bitcast(stored, shaped(BYTE, 8).as_pointer())
    mask = builder.zext(builder.bitcast(chosen.ir, BYTE), INDEX)
    order = builder.zext(builder.load(builder.gep(rows, [mask]), align=1), shaped(WORD, 8))
    packed = value.ir
    for lane in map(WORD, range(8)):
        picked = builder.extract_element(value.ir, builder.extract_element(order, lane))
        packed = builder.insert_element(packed, picked, lane)
    return Value(packed)
