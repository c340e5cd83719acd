"""Scalars and vectors that emit LLVM instructions when Python does arithmetic on them.

A kernel's body runs once, when it is compiled. Its Python loops over the rank therefore unroll,
and its vectors are explicit: nothing is left to the vectoriser, and LLVM splits each vector to
fit whatever registers the machine has.
"""

from collections.abc import Callable, Sequence
from contextvars import ContextVar

from llvmlite import ir
from numba.core import cgutils, codegen, config

LANES = 16
BYTE = ir.IntType(8)
WORD = ir.IntType(32)
INDEX = ir.IntType(64)
FLOAT = ir.FloatType()
DOUBLE = ir.DoubleType()

# Where instructions go, while a kernel is being traced.
BUILDER: ContextVar[ir.IRBuilder] = ContextVar("builder")


def _target_features() -> str:
    """The instruction sets that Numba compiles for, such as "+avx2,-avx512f"."""
    chosen = config.CPU_FEATURES  # type: ignore[attr-defined]
    return codegen.get_host_cpu_features() if chosen is None else chosen


# A machine with AVX-512 has 32 registers of 16 lanes. Any other is taken to have 16 of 8 lanes.
# This changes how the work is laid out, and never its result.
WIDE = "+avx512f" in _target_features()


def _operator(real: str = "", whole: str = "", reflected: bool = False) -> Callable[..., "Value"]:
    """A method that emits the builder's instruction `real` for floats, and `whole` for integers."""

    def apply(self: "Value", other: "Value | float") -> "Value":
        left, right = _align(other, self) if reflected else _align(self, other)
        emit = getattr(BUILDER.get(), real if left.is_real else whole)
        return Value(emit(left.ir, right.ir))

    return apply


def _comparison(symbol: str) -> Callable[..., "Value"]:
    """A method that gives a mask. Any comparison with NaN is false."""

    def apply(self: "Value", other: "Value | float") -> "Value":
        left, right = _align(self, other)
        compare = BUILDER.get().fcmp_ordered if left.is_real else BUILDER.get().icmp_signed
        return Value(compare(symbol, left.ir, right.ir))

    return apply


class Value:
    """A scalar or a vector. A scalar beside a vector is repeated in every lane.

    Attributes:
        ir: the LLVM value.
        width: its lanes, or None for a scalar.
        kind: the type of one lane.
    """

    def __init__(self, value: ir.Value) -> None:
        self.ir = value
        is_vector = isinstance(value.type, ir.VectorType)
        self.width: int | None = value.type.count if is_vector else None
        self.kind = value.type.element if is_vector else value.type
        self.is_real = not isinstance(self.kind, ir.IntType)

    __add__ = _operator("fadd", "add")
    __sub__ = _operator("fsub", "sub")
    __mul__ = _operator("fmul", "mul")
    __truediv__ = _operator(real="fdiv")
    __radd__ = _operator("fadd", "add", reflected=True)
    __rsub__ = _operator("fsub", "sub", reflected=True)
    __rmul__ = _operator("fmul", "mul", reflected=True)
    __rtruediv__ = _operator(real="fdiv", reflected=True)

    __floordiv__ = _operator(whole="sdiv")
    __mod__ = _operator(whole="srem")
    __and__ = _operator(whole="and_")
    __or__ = _operator(whole="or_")
    __xor__ = _operator(whole="xor")
    __lshift__ = _operator(whole="shl")
    __rshift__ = _operator(whole="lshr")

    __lt__ = _comparison("<")
    __le__ = _comparison("<=")
    __gt__ = _comparison(">")
    __ge__ = _comparison(">=")
    equals = _comparison("==")

    def __bool__(self) -> bool:
        raise TypeError("A traced value is not known while compiling; use `where` or `when`.")

    def __neg__(self) -> "Value":
        return Value(BUILDER.get().fneg(self.ir))

    def __abs__(self) -> "Value":
        return call("fabs", self)

    def sqrt(self) -> "Value":
        return call("sqrt", self)

    def is_number(self) -> "Value":
        """A mask of the lanes that are not NaN."""
        return self.equals(self)

    def to(self, kind: ir.Type) -> "Value":
        """The same number in another type. Bits and bytes widen with their sign, words without."""
        if kind == self.kind:
            return self
        builder = BUILDER.get()
        to_real = not isinstance(kind, ir.IntType)
        if self.is_real and to_real:
            convert = builder.fpext if kind == DOUBLE else builder.fptrunc
        elif to_real:
            convert = builder.sitofp
        elif self.is_real:
            convert = builder.fptosi
        elif kind.width < self.kind.width:
            convert = builder.trunc
        else:
            convert = builder.zext if self.kind == WORD else builder.sext
        return Value(convert(self.ir, shaped(kind, self.width)))

    def bits_as(self, kind: ir.Type) -> "Value":
        """The same bits, read as another type of the same size."""
        return Value(BUILDER.get().bitcast(self.ir, shaped(kind, self.width)))

    def spread(self, width: int | None = LANES) -> "Value":
        """A scalar in every lane."""
        if self.width == width or width is None:
            return self
        empty = ir.Constant(shaped(self.kind, 1), None)
        one_lane = Value(BUILDER.get().insert_element(empty, self.ir, WORD(0)))
        return shuffle(one_lane, [0] * width)

    def lane(self, number: "Value") -> "Value":
        """One lane, as a scalar."""
        return Value(BUILDER.get().extract_element(self.ir, number.ir))

    def total(self) -> "Value":
        """The sum of the lanes, in a fixed order: the upper half is added to the lower, in turn."""
        value = self
        for half in _halves(self.width or 1):
            value = shuffle(value, range(half)) + shuffle(value, range(half, 2 * half))
        return Value(BUILDER.get().extract_element(value.ir, WORD(0)))

    def count(self) -> "Value":
        """How many lanes of a mask are set."""
        bits = Value(BUILDER.get().bitcast(self.ir, ir.IntType(self.width)))
        return Value(BUILDER.get().zext(call("ctpop", bits).ir, INDEX))


def shaped(kind: ir.Type, width: int | None) -> ir.Type:
    """The type of a vector of so many lanes, or of a scalar."""
    return kind if width is None else ir.VectorType(kind, width)


def constant(number: float, kind: ir.Type = FLOAT, width: int | None = LANES) -> Value:
    """A number in every lane."""
    scalar = ir.Constant(kind, int(number) if isinstance(kind, ir.IntType) else float(number))
    if width is None:
        return Value(scalar)
    return Value(ir.Constant(shaped(kind, width), [scalar] * width))


def index(number: "Value | int") -> Value:
    """A position in an array, as a 64-bit scalar."""
    return number.to(INDEX) if isinstance(number, Value) else constant(number, INDEX, None)


def lane_numbers(width: int = LANES) -> Value:
    """The vector 0, 1, 2, ..."""
    return Value(ir.Constant(shaped(WORD, width), list(range(width))))


def _align(*operands: "Value | float") -> list[Value]:
    """The operands at one width. Plain numbers take the type of the first traced one."""
    values = [operand for operand in operands if isinstance(operand, Value)]
    kind = values[0].kind if values else FLOAT
    width = next((value.width for value in values if value.width), None)
    return [
        operand.spread(width) if isinstance(operand, Value) else constant(operand, kind, width)
        for operand in operands
    ]


def call_intrinsic(
    name: str, like: Value, result: ir.Type, arguments: Sequence[ir.Value]
) -> ir.Value:
    """Call the LLVM intrinsic `name`, in its form for the type of `like`."""
    builder = BUILDER.get()
    suffix = (f"v{like.width}" if like.width else "") + like.kind.intrinsic_name
    signature = ir.FunctionType(result, [argument.type for argument in arguments])
    function = cgutils.get_or_insert_function(builder.module, signature, f"llvm.{name}.{suffix}")
    return builder.call(function, arguments)


def call(name: str, *operands: Value | float) -> Value:
    """Call an LLVM intrinsic whose operands and result are all of one type."""
    values = _align(*operands)
    first = values[0]
    return Value(call_intrinsic(name, first, first.ir.type, [value.ir for value in values]))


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
    """In each lane, `chosen` if the condition holds. Both are computed."""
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
    """Two vectors end to end."""
    return shuffle(first, range(2 * (first.width or 1)), second)


def _halves(width: int) -> list[int]:
    """8, 4, 2 and 1, for a width of 16."""
    return [width >> shift for shift in range(1, width.bit_length())]


def _interleave(upper: Value, lower: Value, size: int) -> tuple[Value, Value]:
    """Cut two rows into blocks of `size` lanes. Gives their even blocks in turn, then their odd."""
    even = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
    odd = [lane + size for lane in even]
    return shuffle(upper, even, lower), shuffle(upper, odd, lower)


def transpose(rows: Sequence[Value]) -> list[Value]:
    """Swap the rows and the lanes of a square of values, by swapping ever smaller blocks."""
    rows = list(rows)
    for size in _halves(LANES):
        for upper in range(LANES):
            if not upper & size:
                lower = upper + size
                rows[upper], rows[lower] = _interleave(rows[upper], rows[lower], size)
    return rows


def totals(rows: Sequence[Value], combine: Callable[..., Value] = Value.__add__) -> Value:
    """The sum of each of LANES rows, or its product, in a lane of its own.

    It is `transpose`, but each step combines the two rows that it makes, and so halves the work.
    """
    for size in _halves(LANES):
        rows = [
            combine(*_interleave(upper, lower, size))
            for upper, lower in zip(rows[:size], rows[size:], strict=True)
        ]
    return rows[0]


def pack(value: Value, chosen: Value) -> Value:
    """The chosen lanes of eight, moved to the front. Only AVX-512 has an instruction for that."""
    builder = BUILDER.get()
    mask = builder.zext(builder.bitcast(chosen.ir, BYTE), INDEX)
    row = builder.load(builder.gep(_packing_orders(), [mask]), align=1)
    order = builder.zext(row, shaped(WORD, 8))
    packed = value.ir
    for lane in range(8):
        source = builder.extract_element(order, WORD(lane))
        picked = builder.extract_element(value.ir, source)
        packed = builder.insert_element(packed, picked, WORD(lane))
    return Value(packed)


def _packing_orders() -> ir.Value:
    """The address of a table that gives each mask of eight bits its lanes, the chosen first."""
    builder = BUILDER.get()
    table = builder.module.globals.get("orders")
    if table is None:
        orders = bytearray()
        for mask in range(256):
            orders.extend(lane for lane in range(8) if mask >> lane & 1)
            orders.extend(lane for lane in range(8) if not mask >> lane & 1)
        contents = ir.Constant(ir.ArrayType(BYTE, len(orders)), orders)
        table = cgutils.global_constant(builder, "orders", contents)
    return builder.bitcast(table, shaped(BYTE, 8).as_pointer())
