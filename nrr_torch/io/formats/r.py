"""R's .RData and .rds. They are parsed, never evaluated."""

import bz2
import gzip
import lzma
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from nrr_torch.io.contents import Labelled, Unusable
from nrr_torch.io.limits import check_bytes, unpack
from nrr_torch.io.reading import cause, parsing
from nrr_torch.io.text.table import as_text

# By a file's first two bytes.
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZ": bz2.open,
    b"\xfd7": lzma.open,
}


def variables(path: Path, place: str) -> dict[str, Any]:
    """The objects in an R file, by name."""
    import rdata

    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "dgCMatrix": _sparse, "dsCMatrix": _sparse}
    # The library warns of each R class that it has no Python type for.
    with parsing(place, "R data"), warnings.catch_warnings(action="ignore"):
        with path.open("rb") as stream:
            opener = _OPENERS.get(stream.read(2))
        check_bytes(path.stat().st_size, place)
        raw = unpack(path, opener, place) if opener else path.read_bytes()
        parsed = rdata.parser.parse_data(raw)
        converter = rdata.conversion.SimpleConverter(classes, default_encoding="utf-8")
        saved = _convert(parsed.object, converter)
    return saved if isinstance(saved, dict) else {"": saved}


def _convert(node: Any, converter: Any, depth: int = 0) -> Any:
    """The object. If the library cannot convert all of a workspace or a list, then its parts."""
    try:
        return _plain(converter.convert(node))
    except MemoryError:
        raise
    except Exception as error:
        parts = _named_parts(node, converter) if depth < 4 else {}
        converted = {name: _convert(part, converter, depth + 1) for name, part in parts.items()}
        return converted or Unusable(f"is an R object of a kind that is not read ({cause(error)}).")


def _named_parts(node: Any, converter: Any) -> dict[str, Any]:
    """The parts, by name, of a workspace or of a named list."""
    parts = {}
    # A workspace is a linked list, whose nodes each hold a variable and the rest.
    while node is not None and node.info.type.name == "LIST" and node.tag is not None:
        variable, rest = node.value
        parts[str(converter.convert(node.tag))] = variable
        node = rest
    if node is not None and node.info.type.name == "VEC" and not node.info.object:
        names = _named_parts(node.attributes, converter).get("names")
        if names is not None:
            parts = dict(zip(map(str, converter.convert(names)), node.value, strict=True))
    return parts


def _sparse(matrix: Any, _attributes: Any) -> Labelled:
    """A sparse matrix of R's Matrix package."""
    from scipy.sparse import csc_array

    sparse = csc_array((matrix.x, matrix.i, matrix.p), shape=tuple(matrix.Dim))
    sparse.check_format()
    rows, columns = (None if names is None else list(names) for names in matrix.Dimnames)
    return Labelled(sparse, [rows, columns])


def _plain(value: Any) -> Any:
    """The value, with text for its keys, and each array that has dimnames as a `Labelled`."""
    if isinstance(value, dict):
        return {str(name): _plain(part) for name, part in value.items()}
    if isinstance(value, list):
        return [_plain(part) for part in value]
    if hasattr(value, "coords"):
        axes = [
            [as_text(name) for name in value.coords[axis].values] if axis in value.coords else None
            for axis in value.dims
        ]
        return Labelled(np.asarray(value.values), axes)
    return value
