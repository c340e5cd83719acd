"""Arrays, tensors and lists of them, as one stack of networks."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nrr_torch.cohort.triangles import could_be_vector, fill, infer_order, likeliest_order
from nrr_torch.errors import NrrError

COMPLEX = (
    "complex numbers, as coherency has. Save their magnitude (numpy.abs, or abs in MATLAB), or "
    "their real or imaginary part, and give that."
)


def _as_tensor(values: Any) -> Tensor:
    """A float32 copy on the host."""
    if isinstance(values, Tensor):
        if values.is_complex():
            raise NrrError(f"The networks hold {COMPLEX}")
        return values.detach().to_dense().to("cpu", torch.float32, copy=True).contiguous()
    if hasattr(values, "toarray"):
        values = values.toarray()
    try:
        if np.iscomplexobj(values):
            raise NrrError(f"The networks hold {COMPLEX}")
        if isinstance(values, np.ma.MaskedArray):
            values = np.ma.filled(values.astype(np.float32), np.nan)
        return torch.from_numpy(np.array(values, dtype=np.float32, order="C"))
    except (TypeError, ValueError) as error:
        raise NrrError(
            f"The networks are not an array of real numbers ({error}). Give a [subjects, V, V] "
            "array, or read files with nrr.load."
        ) from error


def _from_vectors(vectors: np.ndarray, notes: list[str]) -> Tensor:
    """Matrices from rows [subjects, values], if the values show the order that they are in."""
    inferred = infer_order(vectors)
    if inferred is None:
        likely = likeliest_order(vectors)
        hint = f" They have by far the most structure as {likely!r}." if likely else ""
        raise NrrError(
            f"The networks have shape {vectors.shape}, not [subjects, V, V]. If each row is a "
            "triangle, name its order: nrr.load(vectors, vector_order=...) takes 'lower-diagonal' "
            f"for nilearn's, or 'lower' for nilearn's with discard_diagonal=True.{hint}"
        )
    order, reason = inferred
    notes.append(f"Each row was read as a network, in the order {order!r}{reason}.")
    return torch.from_numpy(fill(vectors, order))


def _from_list(networks: Sequence[Any]) -> Tensor:
    """Networks of one shape, stacked."""
    tensors = [_as_tensor(network) for network in networks]
    shapes = [" x ".join(map(str, tensor.shape)) for tensor in tensors]
    usual = max(shapes, key=shapes.count)
    for subject, shape in enumerate(shapes):
        if shape != usual:
            raise NrrError(
                f"The network of subject {subject} is {shape}, but {shapes.count(usual)} "
                f"others are {usual}. Give every subject the same regions, or leave it out."
            )
    return torch.stack(tensors)


def _may_be_vectors(stack: Tensor) -> bool:
    """Whether each row of a table could be a network. A square table is one network by itself."""
    if stack.ndim != 2:
        return False
    rows, length = stack.shape
    return rows > 0 and rows != length and could_be_vector(length)


def _check_shape(stack: Tensor) -> None:
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2]:
        subjects_last = stack.ndim == 3 and stack.shape[0] == stack.shape[1]
        way_out = (
            "Move the subjects to the first axis." if subjects_last else "Each must be square."
        )
        raise NrrError(
            f"The networks have shape {tuple(stack.shape)}, not [subjects, V, V]. {way_out}"
        )
    if len(stack) < 1 or stack.shape[1] < 2:
        raise NrrError(
            f"The networks have shape {tuple(stack.shape)}. "
            "A cohort needs at least one subject and two regions."
        )


def as_stack(networks: Any, notes: list[str]) -> Tensor:
    """A float32 copy [subjects, V, V] with a zero diagonal. Inferences are added to `notes`."""
    if isinstance(networks, list | tuple) and networks:
        stack = _from_list(networks)
    else:
        stack = _as_tensor(networks)
    if _may_be_vectors(stack):
        stack = _from_vectors(stack.numpy(), notes)
    _check_shape(stack)
    stack.diagonal(dim1=1, dim2=2).zero_()
    return stack
