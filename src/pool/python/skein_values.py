"""Packs the values that pass between Skein and Python. packed_values.ts is the other side.

A packed value is a line of JSON, and then raw bytes from the next multiple of 8 on. In the JSON, an
object with one key that starts with "$" stands for what JSON lacks:

    {"$array": [dtype, shape, offset]}    {"$scalar": [dtype, offset]}    {"$tuple": items}
    {"$bytes": [offset, length]}          {"$dict": [[key, item], ...]}

Journals store inputs and checkpoints in this form, so it may only be added to. It is not pickle,
since a checkpoint may come from another host, and reading it must not run that host's code.
"""

from __future__ import annotations

import json
import math
import sys
from typing import Any

ALIGNMENT = 8
PLAIN_TYPES = {float, int, str, bool, type(None)}

to_json = json.JSONEncoder(separators=(",", ":"), check_circular=False).encode


class Unsendable(Exception):
    """A part of a value cannot be packed. `place` grows as the exception leaves each level."""

    def __init__(self, what: str) -> None:
        super().__init__(what)
        self.what = what
        self.place = ""


class Packer:
    """Packs one value.

    With `is_exact`, unpacking gives the same types again, or else the value is refused. Without it,
    the value is for JavaScript, so a tuple becomes a list and a NumPy scalar a number.
    """

    def __init__(self, value: Any, name: str, is_exact: bool) -> None:
        self.is_exact = is_exact
        self.has_tags = False
        self.buffers: list[Any] = []
        self.size = 0
        try:
            self.text: str = to_json(self.convert(value))
        except Unsendable as error:
            raise TypeError(f"Cannot send {name}{error.place}: it is {error.what}") from None
        except RecursionError:
            raise TypeError(f"Cannot send {name}: it contains itself") from None

    def pieces(self) -> list[Any]:
        """The packed value. Its arrays are not copied."""
        line = self.text.encode() + b"\n"
        return [line + bytes(-len(line) % ALIGNMENT), *self.buffers]

    def convert(self, value: Any) -> Any:
        kind = type(value)
        if kind in PLAIN_TYPES:
            return value
        if kind is dict:
            return self.convert_dict(value)
        if kind is list or (kind is tuple and not self.is_exact):
            return self.convert_items(value)
        if kind is tuple:
            return self.tag("$tuple", self.convert_items(value))
        if kind is bytes:
            return self.tag("$bytes", [self.attach(value), len(value)])
        numpy = sys.modules.get("numpy")
        if numpy is not None and (kind is numpy.ndarray or isinstance(value, numpy.generic)):
            return self.convert_numpy(value, numpy)
        if not self.is_exact:
            if isinstance(value, tuple) and hasattr(value, "_asdict"):
                return self.convert_dict(value._asdict())
            if isinstance(value, dict):
                return self.convert_dict(value)
            if isinstance(value, (list, tuple)):
                return self.convert_items(value)
            if isinstance(value, (float, int, str)):
                return value
        raise Unsendable(f"of the type {kind.__name__}. Use numbers, text, lists, dicts and arrays")

    def convert_items(self, items: Any) -> Any:
        if PLAIN_TYPES.issuperset(map(type, items)):
            return items
        return [self.convert_at(at, item) for at, item in enumerate(items)]

    def convert_at(self, key: Any, item: Any) -> Any:
        try:
            return self.convert(item)
        except Unsendable as error:
            error.place = f"[{key!r}]{error.place}"
            raise

    def convert_dict(self, fields: dict[Any, Any]) -> Any:
        pairs = [(key, self.convert_at(key, item)) for key, item in fields.items()]
        if not all(type(key) is str for key in fields):
            if self.is_exact:
                return self.tag("$dict", [[self.convert(key), item] for key, item in pairs])
            pairs = [(self.key_text(key), item) for key, item in pairs]
        converted = dict(pairs)
        if len(converted) < len(pairs):
            raise Unsendable("a dict in which two keys are the same as text")
        if len(pairs) == 1 and pairs[0][0].startswith("$"):
            return self.tag("$dict", pairs)
        return converted

    def key_text(self, key: Any) -> str:
        """As in Python's json, a key that is a number becomes text."""
        plain = self.convert(key) if not isinstance(key, (tuple, frozenset, bytes)) else key
        if isinstance(plain, str):
            return plain
        if plain is None or isinstance(plain, (int, float)):
            return to_json(plain)
        raise Unsendable(f"a dict with the key {key!r}. Use text or numbers as keys")

    def convert_numpy(self, value: Any, numpy: Any) -> Any:
        dtype = value.dtype
        is_number = dtype.kind in "biuf" and dtype.itemsize <= 8
        if not self.is_exact:
            if dtype.kind in "UO" or (is_number and value.ndim == 0):
                return self.convert(value.tolist())
            if is_number:
                value = value.astype(dtype.newbyteorder("<"), copy=False)
        if not is_number and not (self.is_exact and dtype.kind in "fcmMSU"):
            raise Unsendable(f"NumPy data of the type {dtype}")
        offset = self.attach(numpy.ascontiguousarray(value).reshape(-1).view("u1").data)
        if isinstance(value, numpy.generic):
            return self.tag("$scalar", [value.dtype.str, offset])
        return self.tag("$array", [value.dtype.str, value.shape, offset])

    def tag(self, name: str, parts: Any) -> dict[str, Any]:
        self.has_tags = True
        return {name: parts}

    def attach(self, data: Any) -> int:
        offset = self.size
        padding = bytes(-len(data) % ALIGNMENT)
        self.buffers += [data, padding]
        self.size += len(data) + len(padding)
        return offset


def unpack(packed: bytearray) -> Any:
    """The value. Its arrays can be changed, and share the memory of `packed`."""
    line_length = packed.index(b"\n") + 1
    start = line_length + -line_length % ALIGNMENT

    def array(dtype: str, shape: list[int], offset: int) -> Any:
        import numpy

        return numpy.frombuffer(packed, dtype, math.prod(shape), start + offset).reshape(shape)

    def untag(fields: dict[str, Any]) -> Any:
        if len(fields) != 1:
            return fields
        [(tag, parts)] = fields.items()
        if tag == "$tuple":
            return tuple(parts)
        if tag == "$dict":
            return dict(parts)
        if tag == "$bytes":
            return bytes(packed[start + parts[0] : start + parts[0] + parts[1]])
        if tag == "$scalar":
            return array(parts[0], [1], parts[1])[0]
        return array(*parts) if tag == "$array" else fields

    return json.loads(packed[:line_length], object_hook=untag)
