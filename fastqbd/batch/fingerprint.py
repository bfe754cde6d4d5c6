"""A hash of a function or of data that is the same in every process, to notice that a sweep has changed."""

import dis
import functools
import hashlib
import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any

import numpy as np
import scipy.sparse as sp

_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
_DEEPEST = 30


def fingerprint(value: Any) -> str:
    """The hash of `value`.

    A user's function counts with its code, defaults and closure, and the globals that it names. Installed libraries
    count by name alone, and files that the function reads are not seen.
    """
    digest = hashlib.sha256()
    for token in _tokens(value, ()):
        digest.update(len(token).to_bytes(8) + token)
    return digest.hexdigest()


def _tokens(value: Any, within: tuple[int, ...]) -> Iterator[bytes]:
    if value is None or isinstance(value, int | float | complex | str | bytes | range | PurePath | np.generic):
        yield repr(value).encode(errors="backslashreplace")
    elif isinstance(value, np.ndarray) and not value.dtype.hasobject:
        yield f"{value.dtype}{value.shape}".encode() + hashlib.sha256(value.tobytes()).digest()
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(fingerprint, value))).encode()
    elif id(value) not in within and len(within) < _DEEPEST:
        yield b"("
        for part in _parts(value):
            yield from _tokens(part, (*within, id(value)))
        yield b")"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, list | tuple | np.ndarray):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if sp.issparse(value):
        matrix = value.tocoo()
        return [matrix.shape, *matrix.coords, matrix.data]
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.FunctionType) and _is_users(value.__code__.co_filename, value.__module__):
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, _globals_used(value)]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, type):
        members = [member for member in vars(value).values() if isinstance(member, types.FunctionType | int | float)]
        return [value.__qualname__, members]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if hasattr(value, "__qualname__"):
        return [value.__qualname__]
    # Other objects count by their attributes. A library's locks, files and loggers are no part of a model.
    home = type(value).__module__.partition(".")[0]
    file = getattr(sys.modules.get(home), "__file__", None)
    foreign = home in sys.stdlib_module_names or (home != "fastqbd" and not _is_users(file, home))
    return [type(value), None if foreign and home != "types" else getattr(value, "__dict__", None)]


def _is_users(file: str | None, module: str | None) -> bool:
    return not (file or "").startswith(_LIBRARIES) and (module or "").partition(".")[0] != "fastqbd"


def _globals_used(function: types.FunctionType) -> list[Any]:
    """The globals that a function names, and what it names in modules of the user's own."""
    codes, names, loaded = [function.__code__], list[str](), []
    for code in codes:
        codes += [constant for constant in code.co_consts if isinstance(constant, types.CodeType)]
        names += code.co_names
        loaded += [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    used = [function.__globals__.get(name) for name in dict.fromkeys(loaded)]
    modules = [item for item in used if isinstance(item, types.ModuleType) and hasattr(item, "__file__")]
    own = [vars(module) for module in modules if _is_users(module.__file__, module.__name__)]
    return used + [members.get(name) for members in own for name in dict.fromkeys(names)]
