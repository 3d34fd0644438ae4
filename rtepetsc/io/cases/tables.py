"""TOML tables to dataclasses, by their fields and type hints."""

import math
from collections.abc import Callable, Collection
from dataclasses import MISSING, dataclass, fields, is_dataclass
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from ...errors import InputError, require
from ...experiment.fields import Field
from ..files import suggestion

Table = dict[str, Any]
_NAMES = {bool: "true or false", int: "a whole number", float: "a number", str: "text in quotes", NoneType: '"auto"'}


def as_table(value: object, where: str, known: Collection[str] | None = None) -> Table:
    """The table with its keys in lower case, after checking them against the known ones."""
    if not isinstance(value, dict):
        raise InputError(f"{where} must be a table, not {_shown(value)}")
    table: Table = {}
    for spelling, entry in value.items():
        key = spelling.strip().lower().replace("-", "_")
        require(key not in table, f"{where} has {key!r} twice")
        if known is not None and key not in known:
            kind = "table" if isinstance(entry, dict) else "key"
            raise InputError(f"unknown {kind} {spelling!r} in {where}; {suggestion(key, known)}")
        table[key] = entry
    return table


def keys_of(kind: Any) -> dict[str, Any]:
    """The type of each field of a dataclass that a file can set."""
    hints = get_type_hints(kind)
    return {entry.name: hints[entry.name] for entry in fields(kind) if entry.init and _writable(hints[entry.name])}


@dataclass(frozen=True)
class Parser:
    """`read_field(value, where)` makes a Field of its description."""

    read_field: Callable[[object, str], Field] | None = None

    def arguments(self, kind: Any, value: object, where: str) -> Table:
        """The keyword arguments that the table gives to the dataclass."""
        hints = keys_of(kind)
        table = as_table(value, where, hints)
        for entry in fields(kind):
            optional = entry.default is not MISSING or entry.default_factory is not MISSING or not entry.init
            require(optional or entry.name in table, f"{where} needs {entry.name!r}")
        return {key: self.convert(hints[key], entry, f"{where}.{key}") for key, entry in table.items()}

    def convert(self, hint: Any, value: Any, where: str) -> Any:
        """The value as the first type of the hint that it fits."""
        require(not isinstance(value, float) or math.isfinite(value), f"{where} must be a finite number, not {value}")
        options = sorted(_options(hint), key=lambda option: (option is NoneType) + 2 * (option == Field))
        for option in options:
            if _fits(option, value):
                return self._as(option, value, where)
        words = [word for option in options if get_origin(option) is Literal for word in get_args(option)]
        advice = f"; {suggestion(value, map(str, words))}" if words and isinstance(value, str) else ""
        wanted = " or ".join(dict.fromkeys(name for option in options for name in _described(option)))
        raise InputError(f"{where} must be {wanted}, not {_shown(value)}{advice}")

    def _as(self, hint: Any, value: Any, where: str) -> Any:
        origin, args = get_origin(hint), get_args(hint)
        if hint == Field and self.read_field:
            return self.read_field(value, where)
        if is_dataclass(hint):
            kind: Any = hint
            return kind(**self.arguments(hint, value, where))
        if origin is Literal:
            return next(word for word in args if _same(word, value))
        if origin is dict:
            return {key: self.convert(args[1], entry, f"{where}.{key}") for key, entry in value.items()}
        if origin is tuple:
            hints = args[:1] * len(value) if args[-1] is ... else args
            return tuple(self.convert(h, v, f"{where}[{i}]") for i, (h, v) in enumerate(zip(hints, value, strict=True)))
        return None if hint is NoneType else hint(value)


def _options(hint: Any) -> tuple[Any, ...]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else (hint,)


def _writable(hint: Any) -> bool:
    return any(option is not NoneType and _described(option) for option in _options(hint))


def _same(word: object, value: object) -> bool:
    return type(word) is type(value) and str(word).lower() == str(value).strip().lower()


def _fits(hint: Any, value: Any) -> bool:
    origin, args = get_origin(hint), get_args(hint)
    number = type(value) is float or (type(value) is int and abs(value) < 2**63)
    if origin is Literal:
        return any(_same(word, value) for word in args)
    if origin is tuple:
        return isinstance(value, list) and (args[-1] is ... or len(value) == len(args))
    if origin is dict or is_dataclass(hint) or hint == Field:
        return isinstance(value, dict) or (hint == Field and number)
    if hint in (int, float):
        return number and (hint is float or value % 1 == 0)
    return _same("auto", value) if hint is NoneType else type(value) is hint


def _described(hint: Any) -> list[str]:
    origin, args = get_origin(hint), get_args(hint)
    if origin is Literal:
        return [_shown(word) for word in args]
    if origin is tuple:
        return ["a list" if args[-1] is ... else f"a list of {len(args)}"]
    if hint == Field:
        return ["a number", "a table"]
    return ["a table"] if origin is dict or is_dataclass(hint) else [_NAMES[hint]] if hint in _NAMES else []


def _shown(value: object) -> str:
    """A value as TOML spells it."""
    if isinstance(value, dict):
        return "a table"
    return f'"{value}"' if isinstance(value, str) else str(value).lower() if isinstance(value, bool) else str(value)
