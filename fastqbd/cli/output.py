"""Results as text for people, and as JSON for programs."""

import json
import math
from collections.abc import Mapping
from typing import Any

_LONGEST_LIST = 20


def json_text(value: Any) -> str:
    """Strict JSON. It has no infinity or complex numbers, so they are ``"inf"`` and ``{"real", "imag"}``."""
    return json.dumps(_strict(value), allow_nan=False)


def table(rows: Mapping[str, Any], digits: int = 12) -> str:
    """Names and values in two columns. A matrix takes a line for each row, and a long list is cut short."""
    width = max(map(len, rows), default=0)
    indent = "\n" + " " * (width + 2)
    return "\n".join(f"{name:<{width}}  " + _text(value, digits).replace("\n", indent) for name, value in rows.items())


def _strict(value: Any) -> Any:
    if isinstance(value, float):
        return value if math.isfinite(value) else str(value)
    if isinstance(value, complex):
        return {"real": _strict(value.real), "imag": _strict(value.imag)}
    if isinstance(value, Mapping):
        return {key: _strict(item) for key, item in value.items()}
    return [_strict(item) for item in value] if isinstance(value, list) else value


def _text(value: Any, digits: int) -> str:
    if isinstance(value, float | complex):
        return f"{value:.{digits}g}"
    if isinstance(value, Mapping):
        return table(value, digits)
    if not isinstance(value, list):
        return str(value)
    items = [_text(item, digits) for item in value[:_LONGEST_LIST]]
    if len(value) > _LONGEST_LIST:
        items.append(f"... {len(value):,} in all, which --json prints")
    return "\n".join(items) if value and isinstance(value[0], list) else f"[{', '.join(items)}]"
