"""Checks that a map from a peer or a file has the keys and the values that its TypedDict states."""

from collections.abc import Callable
from functools import cache
from numbers import Integral, Real
from types import NoneType, UnionType
from typing import (
    Annotated,
    Any,
    Literal,
    NotRequired,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    is_typeddict,
)

import numpy as np

from rigstream_protocols.errors import Malformed

T = TypeVar("T")
_Check = Callable[[Any], str | None]  # gives the path to what is wrong, and what it should be
_SCALARS: dict[type, tuple[type, str]] = {
    bool: (bool, "true or false"),
    int: (Integral, "a whole number"),
    float: (Real, "a number"),
    str: (str, "text"),
    bytes: (bytes, "bytes"),
}


def checked(value: object, kind: type[T], what: str) -> T:
    """Return `value` as a `kind`, or raise Malformed with the key that does not fit.

    Unknown keys are allowed, since a newer peer may send more. An array's annotation is
    `Annotated[NDArray, DIMENSIONS]`, and any numeric dtype passes.
    """
    if (problem := _check_for(cast(Any, kind))(value)) is not None:
        raise Malformed(f"{what}{problem}"[:300])
    return cast(T, value)


def fits(value: object, kind: Any) -> bool:
    """Whether `checked` would accept `value` as a `kind`."""
    return _check_for(kind)(value) is None


@cache
def _check_for(kind: Any) -> _Check:
    origin, arguments = get_origin(kind), get_args(kind)
    if is_typeddict(kind):
        return _record(kind)
    if kind in _SCALARS:
        return _scalar(kind)
    if origin is NotRequired:
        return _check_for(arguments[0])
    if origin in (Union, UnionType):
        (check,) = (_check_for(each) for each in arguments if each is not NoneType)
        return lambda value: None if value is None else check(value)
    if origin is Literal:
        problem = f" must be {' or '.join(map(repr, arguments))}"
        return lambda value: None if isinstance(value, str) and value in arguments else problem
    if origin is Annotated:
        return _array(arguments[1])
    if origin in (list, dict):
        return _container(origin, _check_for(arguments[-1]))
    if kind is Any:
        return lambda value: None
    raise TypeError(f"there is no check for {kind}")


def _scalar(kind: type) -> _Check:
    family, words = _SCALARS[kind]

    def check(value: object) -> str | None:
        is_kind = type(value) is kind or (isinstance(value, family) and type(value) is not bool)
        return None if is_kind else f" must be {words}"

    return check


def _array(dimensions: int) -> _Check:
    def check(value: object) -> str | None:
        if isinstance(value, np.ndarray) and value.ndim == dimensions and value.dtype.kind in "iuf":
            return None
        return f" must be a {dimensions}-dimensional array of numbers"

    return check


def _container(kind: type, check_item: _Check) -> _Check:
    def check(value: Any) -> str | None:
        if not isinstance(value, kind):
            return f" must be a {'list' if kind is list else 'map'}"
        items: Any = value
        if kind is dict and not all(isinstance(key, str) for key in items):
            return " must have text for its keys"
        for key, item in enumerate(items) if kind is list else items.items():
            if (problem := check_item(item)) is not None:
                return f"[{key!r}]{problem}"
        return None

    return check


def _record(kind: Any) -> _Check:
    checks = [(key, _check_for(each)) for key, each in kind.__annotations__.items()]

    def check(value: object) -> str | None:
        if not isinstance(value, dict):
            return " must be a map"
        for key, check_value in checks:
            if key in value:
                if (problem := check_value(value[key])) is not None:
                    return f"[{key!r}]{problem}"
            elif key in kind.__required_keys__:
                return f" has no '{key}'"
        return None

    return check
