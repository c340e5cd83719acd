"""What the user is told when something is wrong."""

import warnings
from collections.abc import Callable, Collection, Iterable
from difflib import get_close_matches
from functools import wraps
from importlib import import_module
from inspect import currentframe, signature
from numbers import Integral
from types import ModuleType
from typing import Any, ParamSpec, TypeVar

_LARGEST_INT32 = 2**31 - 1
_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class NrrError(Exception):
    """Raised for any fault that you can mend.

    The message names the place, the cause and the way out.
    """


class NrrWarning(UserWarning):
    """The category of the package's warnings: the work went ahead, but its result needs care.

    Each points at the line of your own code that led to it.
    """


def warn(message: str) -> None:
    """Give an NrrWarning that points at the caller's own line, however deep it is raised."""
    # The caller is just outside the outermost of the package's frames. Libraries may lie between
    # those frames, as contextlib and torch.no_grad do.
    frame = currentframe()
    depth = 0
    outermost = 0
    while frame:
        depth += 1
        module = frame.f_globals.get("__name__", "")
        decorates_ours = module == "contextlib" and depth == outermost + 1
        if module.partition(".")[0] == __package__ or decorates_ours:
            outermost = depth
        frame = frame.f_back
    warnings.warn(message, NrrWarning, stacklevel=outermost + 1)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Join items for a message, counting those that do not fit."""
    names = [str(item) for item in items]
    shown = ", ".join(names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def counted(count: int, noun: str) -> str:
    """A count with its noun: 1 row, 2 rows."""
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def _nearest(given: str, names: list[str]) -> list[str]:
    """Up to three names that are spelt like `given`, then three that contain it, in any case."""
    by_folded = {name.casefold(): name for name in names}
    wanted = given.casefold()
    similar = get_close_matches(wanted, by_folded, n=3)
    containing = [name for name in by_folded if wanted and wanted in name and name not in similar]
    return [by_folded[name] for name in similar + containing[:3]]


def unknown(kind: str, given: object, choices: Iterable[object]) -> NrrError:
    """The error for a name that is not among the choices: the nearest, then the valid ones."""
    names = [str(choice) for choice in choices]
    message = f"There is no {kind} {given!r}."
    nearest = _nearest(str(given), names)
    if nearest:
        message += f" Did you mean {' or '.join(repr(name) for name in nearest)}?"
    if names:
        message += f" Choose from: {listing(names, 24)}."
    return NrrError(message)


def names_nearest_keyword(function: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Answer an unknown keyword with the nearest valid one, in place of Python's TypeError."""
    valid = list(signature(function).parameters)

    @wraps(function)
    def checked(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        for name in keywords:
            check_choice("option", name, valid)
        return function(*arguments, **keywords)

    return checked


def check_choice(kind: str, given: object, choices: Collection[str]) -> None:
    """Refuse an option that is not among the choices."""
    if not isinstance(given, str) or given not in choices:
        raise unknown(kind, given, choices)


def is_whole(value: object) -> bool:
    """Whether this is an integer, of Python's or NumPy's. True and False are not."""
    return isinstance(value, Integral) and not isinstance(value, bool)


def check_whole(name: str, value: Any, least: int = 1, most: int = _LARGEST_INT32) -> None:
    """Refuse an option that is not a whole number within its limits."""
    if not is_whole(value) or not least <= int(value) <= most:
        too_large = is_whole(value) and int(value) > most
        limit = "up" if most == _LARGEST_INT32 and not too_large else f"to {most}"
        raise NrrError(f"{name} must be a whole number from {least} {limit}, not {value!r}.")


def import_extra(module: str, purpose: str) -> ModuleType:
    """Import an optional library, or say how to install it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise NrrError(f"{purpose} needs {package}. Install it: pip install {package}") from error
