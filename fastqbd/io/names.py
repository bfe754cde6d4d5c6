"""Errors for names that are misspelt."""

import difflib
from collections.abc import Iterable

from fastqbd.errors import ModelError

_MOST_LISTED = 30


class UnknownNameError(ModelError):
    """A name is misspelt, so no other value of a parameter would do better."""


def unknown_name(problem: str, name: str, choices: Iterable[str]) -> ModelError:
    """The error that states `problem`, and offers the choice nearest to `name` or else all of them."""
    choices = sorted(choices)
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    nearest = nearest or [key for key in folded if len(name) > 2 and name.casefold() in key]
    if nearest:
        return UnknownNameError(f"{problem}: did you mean {folded[nearest[0]]!r}?")
    listed = ", ".join(choices[:_MOST_LISTED]) + ", ..." * (len(choices) > _MOST_LISTED)
    return UnknownNameError(f"{problem}. The choices are: {listed}" if choices else problem)
