"""What every fit returns, and the standard errors in it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
from scipy.special import ndtri

from fastqbd.blocks.protocol import Array
from fastqbd.distributions.checks import positive_number
from fastqbd.errors import ModelError, warn_accuracy
from fastqbd.fitting.likelihood import Likelihood, Named, Search

# A rate that the data are expected to have used less often than this, in 10,000 observations, is on the boundary.
_UNUSED = 1e-4
# A direction is flat if the data keep less than this share of the information that whole paths would have.
_FLAT = 1e-7
_MOST_FOR_ERRORS = 400


@dataclass(repr=False, eq=False)
class Fit:
    """A fitted model, and how far to trust it.

    Attributes
    ----------
    model : the model at the estimates.
    log_likelihood, aic : the latter is twice the number of free parameters less twice the former. Lower is better.
    parameters : the estimates, as named arrays.
    standard_errors : arrays of the same names, from the observed information, or None if they do not exist. An estimate
        on the boundary, at 0, has NaN.
    covariance : that of the free entries of `parameters`, in order and row by row, or None.
    iterations, converged : the length of the last search, and whether it met its tolerance.
    identifiable : whether the data fix the parameters near the estimates. None if that was not examined.
    history : the log-likelihood at the start of the last search and after each iteration.
    notes : what else a user should know.
    """

    model: Any
    log_likelihood: float
    aic: float
    parameters: Named
    standard_errors: Named | None
    covariance: Array | None
    iterations: int
    converged: bool
    identifiable: bool | None
    history: Array
    notes: list[str]
    _likelihood: Likelihood = field(kw_only=True)

    def interval(self, measure: Callable[[Any], Any], level: float = 0.95) -> tuple[Any, Any]:
        """Pointwise confidence limits for ``measure(model)``, by the delta method. Estimates at 0 are held there."""
        if positive_number(level, "level") >= 1:
            raise ModelError(f"level must be between 0 and 1, not {level!r}")
        if not callable(measure):
            raise ModelError(f"measure must be a function of the model, not {measure!r}")
        if self.covariance is None:
            raise ModelError(f"this fit has no covariance, so it gives no intervals: {'; '.join(self.notes)}")
        layout, centre = self._likelihood, np.asarray(measure(self.model), float)
        vector, errors = layout.pack(self.parameters), np.sqrt(self.covariance.diagonal())
        steps = 1e-3 * np.where(layout.is_signed, errors, np.minimum(errors, vector))
        slopes = np.zeros((*centre.shape, len(vector)))
        for index in np.flatnonzero(steps):
            shift = np.where(np.arange(len(vector)) == index, steps, 0.0)
            up, down = (measure(layout.build(layout.unpack(layout.normalized(vector + s)))) for s in (shift, -shift))
            slopes[..., index] = np.subtract(up, down) / (2 * steps[index])
        width = ndtri((1 + level) / 2) * np.sqrt(np.maximum((slopes @ self.covariance * slopes).sum(axis=-1), 0))
        return (centre - width)[()], (centre + width)[()]

    def __getstate__(self) -> dict[str, Any]:
        # Intervals need the closure that builds models, but not the one that holds the data.
        layout = replace(self._likelihood, score=self._likelihood.build)
        return self.__dict__ | {"_likelihood": cloudpickle.dumps(layout)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _likelihood=cloudpickle.loads(state["_likelihood"]))

    def __repr__(self) -> str:
        state = f"{'converged' if self.converged else 'NOT converged'} in {self.iterations:,} iterations"
        head = f"<Fit of {self.model!r}: log-likelihood {self.log_likelihood:.8g}, AIC {self.aic:.8g}, {state}>"
        return "\n  ".join([head, *self.notes])


def conclude(
    likelihood: Likelihood, search: Search, *notes: str, information: Array | None = None, iterations: int = 0
) -> Fit:
    """The result of a search, with a warning if it did not converge or the data do not fix the model.

    The `information` is a matrix, or the diagonal of one. By default it comes from differences of the gradient.
    """
    vector, said, signed = likelihood.normalized(search.vector), list(notes), likelihood.is_signed
    _, gain, exposure = likelihood.evaluate(vector)
    # A rate at 0 is one that is hardly used and that the likelihood does not pull up.
    rare = vector * exposure < _UNUSED * likelihood.size / 1e4
    rare |= (vector * exposure < 1e-2 * min(likelihood.size, 1)) & (gain < 0.99 * exposure)
    free, errors, covariance, identifiable = np.flatnonzero((signed | ~rare) & (exposure > 0)), None, None, None
    variances = None
    dimension, iterations = len(vector) - bool(likelihood.subjects), iterations or len(search.history) - 1
    if not search.converged:
        said.append(f"the fit did not converge in {iterations:,} iterations: allow it more")
        warn_accuracy(said[-1])
    elif information is None and len(free) > _MOST_FOR_ERRORS:
        said.append(f"standard errors are not computed for more than {_MOST_FOR_ERRORS} parameters")
    else:
        unit = np.sqrt(np.where(signed, 1.0, vector) / np.where(exposure > 0, exposure, 1.0))[free]
        if information is not None and information.ndim == 1 and len(vector) > 5 * _MOST_FOR_ERRORS:
            flat, variances = 0, np.zeros(len(vector))
            variances[free] = 1 / information[free] - (vector**2 * likelihood.is_initial)[free] / likelihood.subjects
        else:
            if information is None:
                observed = _information(likelihood, vector, free)
            else:
                observed = np.diag(information[free]) if information.ndim == 1 else information[free][:, free]
            values, axes = np.linalg.eigh(observed * unit * unit[:, None])
            flat = int((values < _FLAT).sum())
        # States that are never visited leave their rates open.
        unseen = int((exposure <= 0).sum())
        identifiable = flat + unseen == 0
        redundant = max(len(free) - bool(likelihood.subjects) - (likelihood.dimension or dimension), 0)
        if flat > redundant or unseen:
            said.append(
                f"the model is not identifiable: the likelihood is flat in {flat + unseen} of its {dimension} "
                "directions, so other parameters fit as well and there are no standard errors. Fewer of them may do"
            )
            warn_accuracy(said[-1])
        elif flat:
            said.append("other rates of this structure give the same model, so they have no standard errors")
        else:
            if variances is None:
                covariance, shares = np.zeros((len(vector),) * 2), vector * likelihood.is_initial * ~rare
                covariance[np.ix_(free, free)] = (axes / values) @ axes.T * unit * unit[:, None]
                # The Lagrange term let the sum of the initial probabilities vary.
                covariance -= np.outer(shares, shares) / (likelihood.subjects or 1)
                np.fill_diagonal(covariance, variances := np.maximum(covariance.diagonal(), 0))
            errors = _plain(likelihood.unpack(np.where(signed | ~rare, np.sqrt(np.maximum(variances, 0)), np.nan)))
    named, value = likelihood.unpack(vector), float(search.history[-1])
    aic = 2 * min(dimension, likelihood.dimension or dimension) - 2 * value
    outcome = iterations, search.converged, identifiable, np.array(search.history), said
    return Fit(likelihood.build(named), value, aic, _plain(named), errors, covariance, *outcome, _likelihood=likelihood)


def _information(likelihood: Likelihood, vector: Array, free: Array) -> Array:
    exposure = likelihood.evaluate(vector)[2]
    steps = 1e-4 * np.where(likelihood.is_signed, np.sqrt(likelihood.size / np.maximum(exposure, 1e-300)), vector)
    rows = np.zeros((len(free), len(free)))
    for row, index in enumerate(free):
        shift = np.where(np.arange(len(vector)) == index, steps, 0.0)
        up, down = (np.subtract(*likelihood.evaluate(vector + s)[1:]) for s in (shift, -shift))
        rows[row] = (down - up)[free] / (2 * steps[index])
    return (rows + rows.T) / 2


def _plain(named: Named) -> Named:
    return {name: value if value.ndim else float(value) for name, value in named.items()}
