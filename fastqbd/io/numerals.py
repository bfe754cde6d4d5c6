"""Numbers as people and spreadsheets spell them."""

import re
from collections.abc import Iterable

from fastqbd.errors import ModelError

_PLAIN_SIGNS = str.maketrans({"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u202f": " ", "\u2019": "'"})
_INVISIBLE = str.maketrans("", "", "\ufeff\u200b\u200e\u200f")


def _pattern(point: str, separators: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?P<group>[{separators}])\d{{3}}(?:(?P=group)\d{{3}})*)"
    digits = rf"(?P<digits>{whole}(?:[{point}]\d*)?|[{point}]\d+)"
    scale = r"(?:[ed](?P<exponent>[-+]?\d{1,9}))?(?:(?P<percent> ?%)|/(?P<divisor>[1-9]\d*))?"
    return re.compile(rf"(?P<sign>[-+]?)(?:{digits}{scale}|(?P<word>inf|infinity|nan))", re.I | re.ASCII)


_PATTERNS = {".": _pattern(".", ",' "), ",": _pattern(",", ".' ")}


def tidy(cell: str) -> str:
    """A cell without its padding and typographic signs."""
    return (cell if cell.isascii() else cell.translate(_PLAIN_SIGNS).translate(_INVISIBLE)).strip()


def is_number(cell: str) -> bool:
    """Whether a tidy cell is a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def decimal_mark(cells: Iterable[tuple[int, str]], point_is_usual: bool) -> str:
    """The decimal mark of a table, from its numbers, each with its line.

    ``1,234`` can be read two ways, and needs another cell to settle it. So does ``1.234`` unless
    `point_is_usual`.
    """
    proofs: dict[str, str] = {}
    doubt = None
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            continue
        marks = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            proofs.setdefault(marks[0], f"{cell!r} on line {line}")
        elif doubt is None and ("," in cell or not point_is_usual):
            doubt = f"{cell!r} on line {line}"
    if len(proofs) == 2:
        raise ModelError(f"{proofs['.']} has a decimal point, but {proofs[',']} has a decimal comma")
    if doubt and not proofs:
        raise ModelError(
            f"{doubt} may have a decimal mark or a thousands separator. Write it with a fourth decimal, or "
            "without the separator."
        )
    return next(iter(proofs), ".")


def value(cell: str, mark: str) -> float:
    """The number in a cell, for a decimal mark that `decimal_mark` has chosen."""
    parts = _PATTERNS[mark].fullmatch(cell)
    assert parts is not None
    if parts["word"]:
        return float(cell)
    digits = parts["digits"].replace(parts["group"] or " ", "").replace(mark, ".")
    exponent = int(parts["exponent"] or 0) - 2 * bool(parts["percent"])
    return float(f"{parts['sign']}{digits}e{exponent}") / float(parts["divisor"] or 1)
