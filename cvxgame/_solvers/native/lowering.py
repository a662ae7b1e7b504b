"""From a loop in the language of `lanes.py` to an object file. Importing this loads Numba."""

import operator
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numba
from llvmlite import binding, ir
from numba import types
from numba.extending import (
    intrinsic,
    lower_builtin,
    models,
    register_jitable,
    register_model,
    type_callable,
)

from cvxgame._solvers.native import lanes
from cvxgame._solvers.native.lanes import LANES

# Without Numba's runtime and its exceptions, the machine code needs nothing from Numba.
_OPTIONS = {"_nrt": False, "error_model": "numpy"}
_FUSED = ("contract",)  # a product and a sum may be rounded once
_WORD, _INDEX = ir.IntType(64), ir.IntType(32)
_IN_LLVM = {types.float64: ir.DoubleType(), types.int32: _INDEX, types.boolean: ir.IntType(1)}
_SCALARS = {float: types.float64, int: types.int64, bool: types.boolean}


class _Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"vector({dtype})")


class _Pointer(types.Type):  # type: ignore[misc]
    """The address of an array of numbers or vectors, and its length."""

    def __init__(self, item: Any) -> None:
        self.item = item
        super().__init__(f"pointer({item})")


_DOUBLES = _Vector(types.float64)


def _in_llvm(kind: Any) -> Any:
    if isinstance(kind, _Pointer):
        return ir.LiteralStructType([_in_llvm(kind.item).as_pointer(), _WORD])
    if isinstance(kind, _Vector):
        return ir.VectorType(_IN_LLVM[kind.dtype], LANES)
    return _IN_LLVM[kind]


for _class in (_Vector, _Pointer):
    register_model(_class)(lambda table, kind: models.PrimitiveModel(table, kind, _in_llvm(kind)))


def object_file(
    function: Callable[..., None], kinds: tuple[Any, ...], machine: Any, symbol: str
) -> bytes:
    """The loop as `void symbol(int64 *words)`, where the words hold its arguments.

    `kinds` are as `loop.py` reads them from the annotations.
    """
    for each in [function, *lanes.SUBROUTINES]:
        _register(each)
    arguments = types.Tuple(list(map(_numba_type, kinds)))

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _read(context, builder, arguments, [values[0]])

    read = intrinsic(lambda _, words: (arguments(words), emit))

    def entry(words: Any) -> None:
        function(*read(words))

    # That switch is for debugging one's own functions, and these would take hours without it.
    is_disabled, numba.config.DISABLE_JIT = numba.config.DISABLE_JIT, 0
    try:
        found = numba.cfunc(types.void(types.CPointer(types.int64)), **_OPTIONS)(entry)
    finally:
        numba.config.DISABLE_JIT = is_disabled
    module = binding.parse_assembly(found.inspect_llvm())
    for each in module.functions:
        if each.is_declaration and not each.name.startswith("llvm."):
            raise RuntimeError(f"The loop {function.__name__} needs {each.name} from Numba.")
    module.get_function(found.native_name).name = symbol
    return bytes(machine.emit_object(module))


@cache
def _register(function: Callable[..., Any]) -> None:
    register_jitable(forceinline=True, no_cfunc_wrapper=True, no_cpython_wrapper=True, **_OPTIONS)(
        function
    )


def _numba_type(kind: Any) -> Any:
    if isinstance(kind, lanes.ArrayType):
        dtype = numba.from_dtype(kind.dtype)
        return _Pointer(_Vector(dtype) if kind.row else dtype)
    if isinstance(kind, tuple):
        return types.BaseTuple.from_types(list(map(_numba_type, kind)), type(kind))
    return _SCALARS[kind]


def _read(context: Any, builder: Any, kind: Any, cursor: list[Any]) -> Any:
    """The next argument. `cursor` holds the address of the next word."""
    if isinstance(kind, types.BaseTuple):
        return context.make_tuple(builder, kind, [_read(context, builder, k, cursor) for k in kind])
    word, cursor[0] = builder.load(cursor[0]), builder.gep(cursor[0], [_WORD(1)])
    if isinstance(kind, _Pointer):
        address = builder.inttoptr(word, _in_llvm(kind.item).as_pointer())
        return _pointer(builder, kind, address, _read(context, builder, types.int64, cursor))
    if kind == types.float64:
        return builder.bitcast(word, _IN_LLVM[kind])
    return context.cast(builder, word, types.int64, kind)


def _pointer(builder: Any, kind: _Pointer, address: Any, length: Any) -> Any:
    found = builder.insert_value(ir.Constant(_in_llvm(kind), None), address, 0)
    return builder.insert_value(found, length, 1)


def _define(function: Any, typer: Callable[..., Any], *patterns: Any) -> Callable[[Any], None]:
    """Gives the function a result type, and decorates its code for the patterns of arguments.

    The code gets the builder, a converter of arguments by their position, and the signature.
    """
    type_callable(function)(lambda _: typer)

    def decorate(code: Callable[..., Any]) -> None:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            def argument(position: int, kind: Any = None) -> Any:
                given = signature.args[position]
                return _converted(context, builder, values[position], given, kind or given)

            return code(builder, argument, signature)

        for pattern in patterns:
            lower_builtin(function, *pattern)(emit)

    return decorate


def _converted(context: Any, builder: Any, value: Any, given: Any, wanted: Any) -> Any:
    """A number goes into all lanes of a vector."""
    if not isinstance(wanted, _Vector) or isinstance(given, _Vector):
        return context.cast(builder, value, given, wanted)
    blank, number = (
        ir.Constant(_in_llvm(wanted), None),
        context.cast(builder, value, given, wanted.dtype),
    )
    lane_zero = ir.Constant(ir.VectorType(_INDEX, LANES), None)
    return builder.shuffle_vector(
        builder.insert_element(blank, number, _INDEX(0)), blank, lane_zero
    )


# Arithmetic

_BINARY = (_Vector, _Vector), (_Vector, types.Number), (types.Number, _Vector)


def _common(left: Any, right: Any) -> _Vector | None:
    return next((kind for kind in (left, right) if isinstance(kind, _Vector)), None)


def _mask(left: Any, right: Any) -> _Vector | None:
    return None if _common(left, right) is None else _Vector(types.boolean)


def _same(given: Any) -> _Vector | None:
    return _common(given, None)


def _operands(argument: Any, signature: Any) -> list[Any]:
    return [argument(position, _common(*signature.args)) for position in (0, 1)]


def _arithmetic(name: str, builder: Any, argument: Any, signature: Any) -> Any:
    flags = _FUSED if name.startswith("f") else ()
    return getattr(builder, name)(*_operands(argument, signature), flags=flags)


def _comparison(symbol: str, builder: Any, argument: Any, signature: Any) -> Any:
    compare = builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered
    return compare(symbol, *_operands(argument, signature))


def _extreme(symbol: str, builder: Any, argument: Any, signature: Any) -> Any:
    left, right = _operands(argument, signature)
    return builder.select(builder.fcmp_ordered(symbol, left, right), left, right)


_INSTRUCTIONS = {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}
for _name, _instruction in (_INSTRUCTIONS | {"and": "and_", "or": "or_"}).items():
    for _operator in (getattr(operator, f"__{_name}__"), getattr(operator, f"__i{_name}__")):
        _define(_operator, _common, *_BINARY)(partial(_arithmetic, _instruction))
for _name, _symbol in {
    "lt": "<",
    "le": "<=",
    "gt": ">",
    "ge": ">=",
    "eq": "==",
    "ne": "!=",
}.items():
    _define(getattr(operator, _name), _mask, *_BINARY)(partial(_comparison, _symbol))
for _function, _symbol in ((lanes.maximum, ">"), (lanes.minimum, "<")):
    _define(_function, _common, *_BINARY)(partial(_extreme, _symbol))


@_define(operator.neg, _same, (_Vector,))
def _negative(builder: Any, argument: Any, _: Any) -> Any:
    return builder.fneg(argument(0))


@_define(abs, _same, (_Vector,))
def _magnitude(builder: Any, argument: Any, signature: Any) -> Any:
    value, name = argument(0), f"llvm.fabs.v{LANES}f64"
    kind = ir.FunctionType(value.type, [value.type])
    known = builder.module.globals.get(name)
    return builder.call(known or ir.Function(builder.module, kind, name), [value])


@_define(
    lanes.where,
    lambda condition, chosen, other: _DOUBLES,
    (_Vector, types.Any, types.Any),
)
def _where(builder: Any, argument: Any, signature: Any) -> Any:
    return builder.select(argument(0), *(argument(k, signature.return_type) for k in (1, 2)))


@_define(lanes.any_lane, lambda condition: types.boolean, (_Vector,))
def _any_lane(builder: Any, argument: Any, signature: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(argument(0), bits), bits(0))


@_define(lanes.filled, lambda value: _DOUBLES, (types.Number,))
def _filled(_: Any, argument: Any, signature: Any) -> Any:
    return argument(0, signature.return_type)


# Arrays


def _item(array: Any, index: Any) -> Any:
    """What lies in memory at an index. That is a whole number, a vector, or a row and a lane."""
    if not isinstance(array, _Pointer):
        return None
    if isinstance(index, _Vector):
        return _Vector(array.item)
    return array.item.dtype if isinstance(index, types.BaseTuple) else array.item


def _loaded(array: Any, index: Any) -> Any:
    return types.int64 if (item := _item(array, index)) == types.int32 else item


def _addresses(builder: Any, argument: Any, signature: Any) -> list[Any]:
    """One address, or one for each lane of a vector of indices."""
    start, (array, index) = builder.extract_value(argument(0), 0), signature.args[:2]
    if isinstance(index, _Vector):
        places = [builder.extract_element(argument(1), _INDEX(k)) for k in range(LANES)]
        return [builder.gep(start, [place]) for place in places]
    if isinstance(index, types.BaseTuple):
        pair = argument(1, types.UniTuple(types.int64, 2))
        row, lane = (builder.extract_value(pair, k) for k in (0, 1))
        numbers = builder.bitcast(
            builder.gep(start, [row]), _in_llvm(array.item.dtype).as_pointer()
        )
        return [builder.gep(numbers, [lane])]
    return [builder.gep(start, [argument(1, types.int64)])]


@_define(operator.getitem, _loaded, (_Pointer, types.Any))
def _get(builder: Any, argument: Any, signature: Any) -> Any:
    values = [builder.load(at, align=4) for at in _addresses(builder, argument, signature)]
    if len(values) == 1:
        return builder.sext(values[0], _WORD) if values[0].type == _INDEX else values[0]
    found = ir.Constant(_in_llvm(signature.return_type), None)
    for lane, value in enumerate(values):
        found = builder.insert_element(found, value, _INDEX(lane))
    return found


@_define(
    operator.setitem,
    lambda array, index, value: types.none if isinstance(array, _Pointer) else None,
    (_Pointer, types.Any, types.Any),
)
def _set(builder: Any, argument: Any, signature: Any) -> None:
    value, places = (
        argument(2, _item(*signature.args[:2])),
        _addresses(builder, argument, signature),
    )
    for lane, place in enumerate(places):
        part = value if len(places) == 1 else builder.extract_element(value, _INDEX(lane))
        builder.store(part, place, align=4)


@_define(len, lambda array: types.int64 if isinstance(array, _Pointer) else None, (_Pointer,))
def _length(builder: Any, argument: Any, _: Any) -> Any:
    return builder.extract_value(argument(0), 1)


@_define(lanes.vectors_at, lambda numbers, start: _Pointer(_DOUBLES), (_Pointer, types.Integer))
def _vectors_at(builder: Any, argument: Any, signature: Any) -> Any:
    (start,) = _addresses(builder, argument, signature)
    return _pointer(
        builder,
        signature.return_type,
        builder.bitcast(start, _in_llvm(_DOUBLES).as_pointer()),
        _WORD(1),
    )
