"""``fastqbd solve``."""

import os
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

from fastqbd.cli.output import json_text, table
from fastqbd.errors import ModelError
from fastqbd.io.evaluation import located
from fastqbd.io.jobs import Job
from fastqbd.io.matrices import split_reference
from fastqbd.io.model_files import DocumentModel, ModelFile, open_model
from fastqbd.io.settings import parse_value

_OUTPUT_FORMAT = 1
_OPTIONS = ("representation", "accuracy", "method", "tol")


def run(arguments: Namespace) -> None:
    """Print the measures and the report."""
    job = job_of(arguments)
    # What a Python model prints must not mix with the results.
    with redirect_stdout(sys.stderr), _threads(arguments.threads):
        outcome = job.run(settings_of(arguments, job.source))
    for warning in outcome.warnings:
        print(f"fastqbd: warning: {warning}", file=sys.stderr)
    report = outcome.report.asdict() if outcome.report else {}
    if arguments.json:
        head = {"format": _OUTPUT_FORMAT, "model": type(outcome.model).__name__}
        print(json_text(head | {"measures": outcome.measures, "report": report, "warnings": outcome.warnings}))
    else:
        print(repr(outcome.model), table(outcome.measures), *filter(None, [table(report, 3)]), sep="\n\n")


def job_of(arguments: Namespace) -> Job:
    """The model, measures and solver options of a command line."""
    measures = {}
    for text in arguments.measure:
        name, equals, expression = text.partition("=")
        named = equals and "(" not in name
        measures[name.strip() if named else text] = expression if named else text
    options = {name: value for name in _OPTIONS if (value := getattr(arguments, name)) is not None}
    return Job(open_model(arguments.model), measures, options)


def settings_of(arguments: Namespace, source: ModelFile) -> dict[str, Any]:
    """The values of ``--set``."""
    settings = {}
    for name, text in arguments.set:
        with located(f"--set {name}"):
            value = parse_value(text)
            settings[name] = _found(value, source.path.parent) if isinstance(source, DocumentModel) else value
    return settings


def _found(value: Any, folder: Path) -> Any:
    """A file named on the command line may lie in the working folder, as well as beside the model."""
    if isinstance(value, list):
        return [_found(item, folder) for item in value]
    if isinstance(value, dict):
        return {key: _found(item, folder) for key, item in value.items()}
    if not (isinstance(value, str) and (parts := split_reference(value)) and os.path.exists(parts[0])):
        return value
    beside = folder / parts[0]
    if beside.exists() and not beside.samefile(parts[0]):
        raise ModelError(f"both {parts[0]} and {beside} exist: give a full path")
    return str(Path.cwd() / value)


@contextmanager
def _threads(count: int | None) -> Iterator[None]:
    if count is None:
        yield
        return
    import scipy.linalg  # noqa: F401  Only a library that is loaded can be limited.
    from threadpoolctl import threadpool_limits

    with threadpool_limits(count):
        yield
