"""Checked access to maps that came from a peer or a file."""

import json
import math
from collections.abc import Mapping, Sequence
from functools import cache
from types import UnionType
from typing import (
    Any,
    Literal,
    TypeVar,
    Union,
    cast,
    get_args,
    get_origin,
    get_type_hints,
    is_typeddict,
)

import numpy as np

from rigstream_protocols.errors import Malformed
from rigstream_protocols.wire import limits

T = TypeVar("T")
Fields = dict[str, Any]

LARGEST_INTEGER = 2**62  # leaves room for sums of two in an int64
_CONTAINERS = (dict, list, tuple)
_DECODED_AS: dict[object, type] = {Mapping: dict, Sequence: list, tuple: list, Literal: str}


def required(fields: Mapping[str, Any], key: str, kind: type[T]) -> T:
    """Return `fields[key]`, which must be of `kind`. An integer passes for a float."""
    value: Any = fields.get(key)
    if kind is float and type(value) is int and abs(value) <= LARGEST_INTEGER:
        value = float(value)
    if type(value) is not kind:
        raise Malformed(f"'{key}' must be of type {kind.__name__}")
    if isinstance(value, int) and abs(value) > LARGEST_INTEGER:
        raise Malformed(f"'{key}' is out of range")
    if isinstance(value, float) and not math.isfinite(value):
        raise Malformed(f"'{key}' must be finite")
    checked: T = value
    return checked


def optional(fields: Mapping[str, Any], key: str, kind: type[T]) -> T | None:
    """Like `required`, but return None if the key is absent or nil."""
    return None if fields.get(key) is None else required(fields, key, kind)


def maps(fields: Mapping[str, Any], key: str) -> list[Fields]:
    """The list of maps under `key`; empty if it is absent."""
    items = optional(fields, key, list) or []
    if not all(type(item) is dict for item in items):
        raise Malformed(f"'{key}' must be a list of maps")
    return items


@cache
def key_types(kind: type) -> dict[str, Any]:
    """The type of each key of a TypedDict."""
    return get_type_hints(kind)


def typed(fields: Mapping[str, Any], kind: type[T]) -> T:
    """Return `fields` as the TypedDict `kind`. Each value's type is checked, but not its parts'."""
    for key, outer, may_be_nil in _outer_types(cast(type, kind)):
        if not (may_be_nil and fields.get(key) is None):
            required(fields, key, outer)
    return cast(T, fields)


@cache
def _outer_types(kind: Any) -> list[tuple[str, type, bool]]:
    """Each key of a TypedDict, the type that it is decoded as, and whether it may be nil."""
    found = []
    for key, hint in key_types(kind).items():
        is_union = get_origin(hint) in (Union, UnionType)
        first = get_args(hint)[0] if is_union else hint
        outer = dict if is_typeddict(first) else get_origin(first) or first
        if outer not in (Any, object):
            may_be_nil = is_union or key in kind.__optional_keys__
            found.append((key, _DECODED_AS.get(outer, outer), may_be_nil))
    return found


def label(text: str, what: str) -> str:
    """Return `text` if it can name an event, a channel or a result, or else raise."""
    if not isinstance(text, str) or not text.strip():
        raise Malformed(f"{what} must be some text")
    if len(text) > limits.NAME_CHARACTERS:
        raise Malformed(f"{what} is longer than {limits.NAME_CHARACTERS} characters")
    if not text.isprintable():
        raise Malformed(f"{what} {text!r} contains a control character")
    return text


def topic_name(text: str, what: str) -> str:
    """Return `text` if it can name a stream or a service in a topic, or else raise."""
    if "/" in label(text, what):
        raise Malformed(f"{what} {text!r} must not contain '/'")
    return text


def plain_value(value: object, what: str = "the value") -> Any:
    """Return `value` as JSON would give it back, so that the wire and a recording agree."""
    if value is None:
        return None
    try:
        text = json.dumps(value, allow_nan=False, ensure_ascii=False, default=_from_numpy)
        size = len(text.encode())
    except RecursionError:
        raise too_deep(what) from None
    except (TypeError, ValueError) as error:
        raise Malformed(
            f"{what} must be text, a finite number, or a list or map of those ({error})"
        ) from error
    if size > limits.VALUE_BYTES:
        raise Malformed(f"{what} takes {size} bytes as JSON; the limit is {limits.VALUE_BYTES}")
    if size > 2 * limits.NESTING and is_too_deep(value):
        raise too_deep(what)
    return json.loads(text, parse_int=_bounded_integer)


def is_too_deep(value: object) -> bool:
    """Whether it is nested so deeply that code which recurses through it might fail."""
    level: list[Any] = [value] if isinstance(value, _CONTAINERS) else []
    for _ in range(limits.NESTING):
        if not level:
            break
        parts = (each.values() if isinstance(each, dict) else each for each in level)
        level = [part for each in parts for part in each if isinstance(part, _CONTAINERS)]
    return bool(level)


def too_deep(what: str) -> Malformed:
    """The error for a value that `is_too_deep`."""
    return Malformed(f"{what} nests lists and maps more than {limits.NESTING} deep; flatten it")


def typed_value(text: str | None) -> object:
    """A number if it is written as one. A label such as 007 or 1e5 stays text."""
    try:
        number = json.loads(text or "")
    except (ValueError, RecursionError):
        return text
    plain = type(number) in (int, float) and "e" not in str(text).lower() and abs(number) < 2**63
    return number if plain and math.isfinite(number) else text


def _from_numpy(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    raise TypeError(f"it holds a {type(value).__name__}")


def _bounded_integer(digits: str) -> int:
    number = int(digits)
    if not -(2**63) <= number < 2**63:
        raise Malformed("an integer in a value must fit 64 bits; send it as text")
    return number
