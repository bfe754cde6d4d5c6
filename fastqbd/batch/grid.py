"""The points of a sweep, and its shards."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import numpy as np

from fastqbd.errors import ModelError, ResourceError
from fastqbd.io.settings import parse_value

LARGEST_GRID = 10**7


class Grid:
    """Every combination of some named values, the last name varying fastest; or a list of points."""

    def __init__(self, given: Mapping[str, Iterable[Any]] | Sequence[Mapping[str, Any]]) -> None:
        self._axes: dict[str, list[Any]] = {}
        self._points: list[dict[str, Any]] = []
        if isinstance(given, Mapping):
            self._axes = {name: _axis(name, values) for name, values in given.items()}
            self.names = list(self._axes)
            self._size = math.prod(map(len, self._axes.values()))
        elif isinstance(given, Sequence) and all(isinstance(point, Mapping) for point in given):
            self._points = [dict(point) for point in given]
            self.names = list(dict.fromkeys(name for point in self._points for name in point))
            self._size = len(self._points)
        else:
            raise ModelError("a grid is a dictionary of names and their values, or a list of dictionaries")
        if not self.names or not all(isinstance(name, str) and name for name in self.names):
            raise ModelError("a grid needs at least one parameter, and each name must be text")
        _require_size(self._size)

    def __len__(self) -> int:
        return self._size

    def __getitem__(self, index: int) -> dict[str, Any]:
        if self._points:
            return self._points[index]
        point = {}
        for name, values in reversed(self._axes.items()):
            index, place = divmod(index, len(values))
            point[name] = values[place]
        return dict(reversed(point.items()))

    @property
    def definition(self) -> Any:
        """What the grid is made from, in order."""
        return self._points, list(self._axes.items())


def parse_axis(text: str) -> list[Any]:
    """The values of ``START:STOP:COUNT``, ``START:STOP:COUNT:log`` or ``A,B,C``. Whole steps give integers."""
    parts = [part.strip() for part in text.split(":")]
    if len(parts) == 1 or not re.fullmatch(r"[-+.,\de]+", parts[0], re.I):
        return [parse_value(item) for item in _items(text)]
    try:
        start, stop, count = float(parts[0]), float(parts[1]), int(parts[2])
    except (ValueError, IndexError):
        count = 0
    if count < 1 or parts[3:] not in ([], ["log"]) or not math.isfinite(stop - start) or (count == 1 and start != stop):
        raise ModelError(f"expected START:STOP:COUNT, with :log after it for equal ratios, not {text[:80]!r}")
    _require_size(count)
    if parts[3:] and not min(start, stop) > 0:
        raise ModelError(f"a logarithmic range needs positive ends, not {text[:80]!r}")
    exact = (np.geomspace if parts[3:] else np.linspace)(start, stop, count).tolist()
    # Fourteen digits turn 0.30000000000000004 into 0.3. A range that needs more keeps them.
    rounded = [float(f"{value:.14g}") for value in exact]
    values = rounded if len(set(rounded)) == count and [rounded[0], rounded[-1]] == [start, stop] else exact
    whole = "." not in parts[0] + parts[1] and all(value.is_integer() and abs(value) < 2**53 for value in values)
    return [int(value) for value in values] if whole else values


def checked_shard(shard: Any) -> tuple[int, int]:
    """``(index, count)`` from that pair or from ``"index/count"``. Shard i takes the points i, i + count, ..."""
    if shard is None:
        return 0, 1
    try:
        index, count = map(int, shard.split("/")) if isinstance(shard, str) else map(range(2**62).index, shard)
    except (TypeError, ValueError):
        index = count = 0
    if not 0 <= index < count:
        raise ModelError(f"a shard is I/N with I from 0 to N - 1, not {shard!r}")
    return index, count


def _axis(name: str, values: Any) -> list[Any]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable) or getattr(values, "ndim", 1) == 0:
        return [values]
    if isinstance(values, set | frozenset):
        raise ModelError(f"the values of {name} need an order: give a list, not a set")
    if isinstance(values, Sized):
        _require_size(len(values))
    listed = [value for value, _ in zip(values, range(LARGEST_GRID + 1), strict=False)]
    if not listed:
        raise ModelError(f"{name} has no values")
    return [value.item() if isinstance(value, np.generic) else value for value in listed]


def _items(text: str) -> list[str]:
    """Split at the commas outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.S):
        depth += (token in ("[", "{", "(")) - (token in ("]", "}", ")"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    return items


def _require_size(size: int) -> None:
    if size > LARGEST_GRID:
        raise ResourceError(f"the grid has {size:,} points or more, and the limit is {LARGEST_GRID:,}")
