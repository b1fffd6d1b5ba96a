"""The arrays and structures that a site's `element` and `member` keys imply, and their OPC UA encoding."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field

from asyncua import ua
from asyncua.common.utils import Buffer
from asyncua.ua.ua_binary import Primitives, pack_uatype, unpack_uatype

from loopwright.config import InputError
from loopwright.config.site.opcua import Step

Path = tuple[Step, ...]

_LONGEST_ARRAY = 10_000
_WIDENING = [ua.VariantType[name] for name in ("Boolean", "Int16", "Int32", "Float", "Double")]


@dataclass(frozen=True)
class Number:
    type: ua.VariantType


@dataclass(frozen=True)
class Array:
    element: "Shape"
    length: int


@dataclass(eq=False)
class Structure:
    """The server fills in the two ids."""

    members: dict[str, "Shape"]
    data_type: ua.NodeId = field(default_factory=ua.NodeId)
    encoding: ua.NodeId = field(default_factory=ua.NodeId)


Shape = Number | Array | Structure


def shape_of(cells: list[tuple[Path, ua.VariantType]], node: str) -> Shape:
    """The least shape that holds these numbers. An array's elements all get the widest type among them."""
    kinds = {type(path[0]) if path else None for path, _ in cells}
    if len(kinds) > 1:
        raise InputError(f"the tags of {node} disagree on its shape; check their element and member keys")
    if kinds == {None}:
        return Number(max((kind for _, kind in cells), key=_WIDENING.index))
    if kinds == {int}:
        length = 1 + max(int(path[0]) for path, _ in cells)
        if length > _LONGEST_ARRAY:
            raise InputError(f"{node}: the soft plant's arrays have at most {_LONGEST_ARRAY} elements")
        return Array(shape_of([(path[1:], kind) for path, kind in cells], node), length)
    members: dict[str, list[tuple[Path, ua.VariantType]]] = {}
    for path, kind in cells:
        members.setdefault(str(path[0]), []).append((path[1:], kind))
    return Structure({name: shape_of(inside, node) for name, inside in members.items()})


def steps(shape: Shape) -> Iterable[Step]:
    """Return an array's indexes, or a structure's member names."""
    return range(shape.length) if isinstance(shape, Array) else getattr(shape, "members", ())


def inner(shape: Shape, step: Step) -> Shape:
    assert not isinstance(shape, Number)
    return shape.element if isinstance(shape, Array) else shape.members[str(step)]


def scalar(shape: Shape) -> Number | Structure:
    return scalar(shape.element) if isinstance(shape, Array) else shape


def structures(shape: Shape) -> Iterator[Structure]:
    """Each structure in a shape, after those that it holds."""
    if isinstance(found := scalar(shape), Structure):
        for member in found.members.values():
            yield from structures(member)
        yield found


def data_type(shape: Shape) -> ua.NodeId:
    found = scalar(shape)
    return found.data_type if isinstance(found, Structure) else ua.NodeId(ua.Int32(found.type.value))


def encode(shape: Shape, path: Path, number: Callable[[Path, Number], float], indexes: range) -> ua.Variant:
    """The value at `path`; of an array, the elements at `indexes`."""

    def body(shape: Shape, path: Path) -> bytes:
        if isinstance(shape, Number):
            return pack_uatype(shape.type, number(path, shape))
        count = Primitives.Int32.pack(shape.length) if isinstance(shape, Array) else b""
        return count + b"".join(body(inner(shape, step), (*path, step)) for step in steps(shape))

    def one(path: Path) -> object:
        if isinstance(each, Number):
            return number(path, each)
        return ua.ExtensionObject(each.encoding, ua.ByteString(body(each, path)))

    each = scalar(shape)
    value = [one((*path, n)) for n in indexes] if isinstance(shape, Array) else one(path)
    return ua.Variant(value, each.type if isinstance(each, Number) else ua.VariantType.ExtensionObject)


def decode(shape: Shape, path: Path, variant: ua.Variant, indexes: range) -> Mapping[Path, float]:
    """The numbers in a written value. Raises ValueError or UaError if it has another shape."""
    numbers: dict[Path, float] = {}

    def take(shape: Shape, path: Path, data: Buffer) -> None:
        if isinstance(shape, Number):
            numbers[path] = float(unpack_uatype(shape.type, data))
            return
        if isinstance(shape, Array) and Primitives.Int32.unpack(data) != shape.length:
            raise ValueError("another length")
        for step in steps(shape):
            take(inner(shape, step), (*path, step), data)

    each, is_array = scalar(shape), isinstance(shape, Array)
    if is_array != isinstance(variant.Value, list):
        raise ValueError("another rank")
    paths = [(*path, n) for n in indexes] if is_array else [path]
    for place, value in zip(paths, variant.Value if is_array else [variant.Value], strict=True):
        if isinstance(each, Number) and isinstance(value, int | float):
            numbers[place] = float(value)
        elif isinstance(each, Structure) and getattr(value, "TypeId", None) == each.encoding:
            take(each, place, Buffer(value.Body or b""))
        else:
            raise ValueError("another type")
    return numbers
