"""One model's questions, each held to the promise that its result makes."""

import traceback
import warnings
from collections import Counter

import numpy as np

import fastqbd as fq

OUR_ERRORS = fq.ModelError, fq.ConvergenceError, fq.ResourceError, OverflowError
# The library warns from 1,000 times its tolerance of 1e-12 on, by estimates that are right within a factor of ten.
PROMISED = 1e-8
# A probability times a rate must stay above 1e-308.
UNDERFLOW = 1e-230


class Trial:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.counts, self.refusals, self.faults, self.worst = Counter(), Counter(), [], 0.0
        self.context = ""

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def run(self, call):
        """The result, or None if the library refuses, or says that it is doubtful."""
        with warnings.catch_warnings(record=True) as caught, np.errstate(all="warn", under="ignore"):
            warnings.simplefilter("always")
            try:
                result = call()
            except OUR_ERRORS as error:
                self.counts["refused"] += 1
                self.refusals[type(error).__name__, "".join(c for c in str(error)[:60] if not c.isdigit())] += 1
                return None
            except Exception as error:
                frames = traceback.extract_tb(error.__traceback__)
                last = next((frame for frame in reversed(frames) if "fastqbd" in frame.filename), frames[-1])
                self.fail(f"{type(error).__name__}: {str(error)[:60]} at {last.filename}:{last.lineno}")
                return None
        for warning in caught:
            if warning.category is not fq.AccuracyWarning:
                self.fail(f"{warning.message} at {warning.filename}:{warning.lineno}")
        # A value near the noise floor must still be within it.
        if any("could be noise" not in str(warning.message) for warning in caught):
            self.counts["warned"] += 1
            return None
        return result

    def check(self, name, question, expected, result=None, unit=1.0):
        """Compare entry by entry or, if the report of `result` is normwise, within its noise floor times `unit`."""
        if (found := self.run(question)) is None:
            return
        found, expected = np.asarray(found, float), np.asarray(expected, float)
        self.counts["answers"] += 1
        if found.shape != expected.shape or np.isnan(found).any() or (found < 0).any():
            self.fail(f"{name} has a NaN, a negative entry or the wrong shape: {found}")
            return
        errors = np.abs(np.where(found == expected, 0.0, found - expected))
        if (report := self.run(lambda: result and result.report)) and report.accuracy == "normwise":
            floor = (report.noise_floor or PROMISED) * unit
            shares = errors / (floor + PROMISED * np.minimum(expected, 1e300))
        else:
            shares = errors / (UNDERFLOW + PROMISED * np.minimum(expected, 1e300))
            self.worst = max(self.worst, PROMISED * shares.max(initial=0.0))
        if not (shares <= 1).all():
            at = np.unravel_index(np.nan_to_num(shares, nan=np.inf).argmax(), shares.shape)
            self.fail(f"{name}{list(map(int, at))} is {found[at]:.12g}, not {expected[at]:.12g}")

    def fail(self, message):
        self.faults.append(f"{self.context}: {message}")

    def rates(self, *shape, decades, pattern):
        """Rates whose last two axes have one of the patterns that trouble solvers."""
        rng, rows, columns = self.rng, *np.indices(shape[-2:])
        spread = self.pick(shape, (*[1] * (len(shape) - 2), shape[-2], 1))
        rates = rng.uniform(0.1, 1, shape) * 10.0 ** rng.uniform(-decades, 0, spread)
        kept = {
            "full": True,
            "sparse": rng.random(shape) < 0.4,
            "reducible": (columns >= rows) & (rng.random(shape) < 0.8),
            "periodic": columns == (rows + 1) % shape[-1],
            "empty rows": rng.random((*shape[:-1], 1)) < 0.7,
            "banded": np.abs(columns - rows) <= self.pick(1, 1, 2, 9),
            "reset": (np.abs(columns - rows) <= 1) | (columns == 0),
        }
        return rates * kept[pattern]

    def style(self, large=False):
        patterns = (
            ("banded", "reset", "periodic") if large else ("full", "sparse", "reducible", "periodic", "empty rows")
        )
        style = {"decades": self.pick(0, 0, 3, 12, 30), "pattern": self.pick("banded", *patterns)}
        self.context = str(style)
        return style


def off_diagonal(rates):
    return rates * (1 - np.eye(len(rates)))
