"""Fits to samples and traces. All data are simulated."""

import pickle

import numpy as np
import pytest
from scipy.linalg import expm

import fastqbd as fq
from fastqbd import fitting, models
from fastqbd.errors import recorded_warnings

LAW = fq.PH.hyperexponential([0.7, 0.3], [4.0, 0.4])
SAMPLE = LAW.rvs(4000, rng=1)
BURSTY = fq.MAP.mmpp([[-0.1, 0.1], [0.3, -0.3]], [0.5, 4.0])
LIMITS = np.random.default_rng(2).exponential(4, 4000)
SEEN = {
    "exact": {"times": SAMPLE},
    "right": {"times": np.minimum(SAMPLE, LIMITS), "censored": SAMPLE > LIMITS},
    "left": {"times": SAMPLE * (SAMPLE > 0.2), "upper": np.maximum(SAMPLE, 0.2)},
    "interval": {"times": np.floor(4 * SAMPLE) / 4, "upper": np.floor(4 * SAMPLE + 1) / 4},
}


@pytest.mark.parametrize("kind", SEEN)
def test_known_parameters_are_recovered(kind):
    fit = fitting.phase_type(**SEEN[kind], phases=2, structure="hyperexponential")
    order = np.argsort(-fit.parameters["exits"])
    for name, truth in (("initial", LAW.initial), ("exits", LAW.exits)):
        errors = fit.standard_errors[name][order]
        assert (np.abs(fit.parameters[name][order] - truth) < 3 * errors).all()
        assert (errors < 0.1 * truth).all()
    low = SEEN[kind]["times"]
    high = np.where(SEEN[kind].get("censored", False), np.inf, SEEN[kind].get("upper", low))
    chances = np.where(low == high, fit.model.pdf(low), fit.model.sf(low) - fit.model.sf(high))
    assert fit.log_likelihood == pytest.approx(np.log(chances).sum(), rel=1e-11)
    assert (fit.aic, fit.converged, fit.identifiable) == (6 - 2 * fit.log_likelihood, True, True)


@pytest.mark.parametrize("kind", SEEN)
@pytest.mark.parametrize("method", ["em", "auto"])
def test_no_step_lowers_the_likelihood(kind, method):
    start = fq.PH([0.5, 0.3, 0.2], [[-3, 1, 1], [0.5, -2, 0.5], [0.1, 0.2, -1]])
    with pytest.warns(fq.AccuracyWarning, match="did not converge in 25"):
        fit = fitting.phase_type(**SEEN[kind], start=start, method=method, max_iterations=25)
    assert (np.diff(fit.history) > -1e-9).all()
    assert fit.history[-1] > fit.history[0] + 100
    assert (fit.converged, fit.iterations, fit.standard_errors) == (False, 25, None)
    assert "NOT converged" in repr(fit)


def test_one_phase_has_the_closed_form():
    fit = fitting.phase_type([1.0, 2.0, 7.0, 4.0], 1, censored=[0, 0, 1, 0], weights=[2, 1, 1, 0])
    assert fit.parameters["exits"] == pytest.approx([3 / 11])
    assert fit.standard_errors["exits"] == pytest.approx([np.sqrt(3) / 11])
    width = 1.959964 * 11 / 3**1.5
    assert fit.interval(lambda law: law.mean()) == pytest.approx((11 / 3 - width, 11 / 3 + width), abs=1e-5)


def test_standard_errors_match_the_spread_of_estimates():
    fits = [fitting.phase_type(LAW.rvs(1000, rng=seed), start=LAW) for seed in range(100)]
    for name in ("initial", "exits"):
        spread = np.std([fit.parameters[name] for fit in fits], axis=0)
        assert np.mean([fit.standard_errors[name] for fit in fits], axis=0) == pytest.approx(spread, rel=0.2)


@pytest.mark.parametrize("unit", [1e-40, 3600.0, 1e40])
def test_the_unit_of_time_does_not_matter(unit):
    plain, scaled = (fitting.phase_type(SAMPLE[:500] * factor, 2).model for factor in (1, unit))
    assert scaled.ppf([0.1, 0.99]) / unit == pytest.approx(plain.ppf([0.1, 0.99]), rel=1e-5)


def test_weights_are_repeats():
    counts = np.arange(200) % 3
    weighted, repeated = (
        fitting.phase_type(SAMPLE[:200], 2, weights=counts),
        fitting.phase_type(SAMPLE[:200].repeat(counts), 2),
    )
    assert weighted.log_likelihood == pytest.approx(repeated.log_likelihood, rel=1e-9)


def test_equal_times_give_an_erlang_law():
    law = fitting.phase_type([2.0] * 10, 4).model
    assert (law.mean(), law.scv()) == pytest.approx((2, 0.25), rel=1e-6)


def test_an_outlier_takes_one_phase_and_leaves_the_rest():
    fit = fitting.phase_type(np.append(SAMPLE, 1e12), 3)
    assert fit.model.ppf([0.5, 0.9]) == pytest.approx(LAW.ppf([0.5, 0.9]), rel=0.06)
    assert fit.model.sf(1e6) == pytest.approx(1 / 4001, rel=1e-3)


def test_a_far_interval_does_not_underflow():
    fit = fitting.phase_type([1.0, 1e9], 1, upper=[1.0, 1e9 + 1], weights=[5000, 1])
    assert fit.model.mean() == pytest.approx((1e9 + 5000.5) / 5001, rel=1e-6)


def test_zeros_leave_a_law_that_a_queue_accepts():
    fit = fitting.phase_type(np.round(SAMPLE, 1), 2)
    assert "times of 0 were read as below 0.05" in fit.notes[0]
    assert models.Queue(arrivals=0.5, service=fit.model).utilization() == pytest.approx(SAMPLE.mean() / 2, rel=0.01)


def test_a_general_structure_fixes_the_law_but_not_its_rates():
    general, coxian = (fitting.phase_type(SAMPLE, 2, structure=kind) for kind in ("general", "coxian"))
    assert general.aic == pytest.approx(coxian.aic, abs=1e-4)
    assert (general.identifiable, general.standard_errors) == (False, None)
    with pytest.raises(fq.ModelError, match="other rates"):
        general.interval(lambda law: law.mean())


def test_too_many_phases_are_reported():
    with pytest.warns(fq.AccuracyWarning, match="not identifiable"):
        fit = fitting.phase_type(fq.PH.erlang(2, 1.0).rvs(500, rng=0), 2, structure="hyperexponential")
    assert fit.identifiable is False


def test_a_mean_that_censoring_leaves_open_is_reported():
    times = np.append(np.random.default_rng(0).exponential(size=500), np.full(20, 30.0))
    with recorded_warnings() as warned:
        fitting.phase_type(times, 2, censored=times == 30)
    assert "of the fitted mean lies beyond 30" in warned[-1]


def test_a_fit_can_be_pickled():
    fit = fitting.phase_type(SAMPLE, 2)
    assert pickle.loads(pickle.dumps(fit)).interval(fq.PH.mean) == fit.interval(fq.PH.mean)


def test_the_number_of_phases_is_chosen():
    assert fitting.choose_phases(fitting.phase_type, SAMPLE, phases=range(1, 4)).model.order == 2


def test_ten_phases_follow_a_large_sample():
    sample = np.random.default_rng(0).lognormal(size=100_000)
    with recorded_warnings():
        fit = fitting.phase_type(sample, 10)
    assert fit.converged
    levels = [0.01, 0.5, 0.99, 0.999]
    assert fit.model.ppf(levels) == pytest.approx(np.quantile(sample, levels), rel=0.04)


def test_a_modulated_process_is_recovered():
    gaps = BURSTY.rvs(10_000, rng=3)
    fit = fitting.arrival_process(gaps, 2, structure="mmpp")
    order = np.ix_(*[np.argsort(fit.model.D1.diagonal())] * 2)
    for name, truth in (("D0", np.maximum(BURSTY.D0, 0)), ("D1", BURSTY.D1)):
        assert (np.abs(fit.parameters[name][order] - truth) <= 3 * fit.standard_errors[name][order]).all()
    value, phase = 0.0, np.full(2, 0.5)
    for step in expm(gaps[:, None, None] * fit.model.D0) @ fit.model.D1:
        phase = phase @ step
        value, phase = value + np.log(phase.sum()), phase / phase.sum()
    assert fit.log_likelihood == pytest.approx(value, rel=1e-10)


def test_negative_correlation_is_recovered():
    truth = fq.MAP([[-5, 0], [0, -0.5]], [[0.5, 4.5], [0.45, 0.05]])
    found = fitting.arrival_process(truth.rvs(5000, rng=0) * 1e-6, 2).model
    assert found.autocorrelation(1) == pytest.approx(truth.autocorrelation(1), abs=0.02)
    assert found.rate == pytest.approx(1e6 * truth.rate, rel=0.05)


def test_em_never_lowers_the_likelihood_of_a_trace():
    with pytest.warns(fq.AccuracyWarning, match="did not converge"):
        fit = fitting.arrival_process(np.round(BURSTY.rvs(500, rng=0), 2), 3, starts=1, method="em", max_iterations=50)
    assert (np.diff(fit.history) > 0).all()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": []}, "times is empty"),
        ({"times": [1, -2]}, "row 1 of times holds -2.0: it cannot be negative"),
        ({"times": [1, 2, np.nan]}, "row 2 of times .* missing"),
        ({"times": [1, None]}, "row 1 of times holds None"),
        ({"times": ["1", "NA"]}, "row 1 of times holds 'NA'"),
        ({"times": [np.inf, 1]}, "row 0 of times .* finite"),
        ({"times": np.ma.array([1, 2], mask=[0, 1])}, "row 1 of times .* missing"),
        ({"times": [[1, 2], [3, 4]]}, "one column"),
        ({"times": np.array([1, 2], "m8[s]")}, "divide them by a unit"),
        ({"times": [0, 0]}, "every time is 0"),
        ({"censored": [1, 1]}, "every time is censored"),
        ({"times": [0, 0], "upper": [1, 2]}, "could be 0"),
        ({"censored": [0, 2]}, "row 1 of censored"),
        ({"upper": [1, 1]}, "row 1 of upper"),
        ({"weights": [1]}, "weights has 1 rows"),
        ({"weights": [0, 0]}, "every weight is 0"),
        ({"phases": 0}, "phases"),
        ({"structure": "erlang"}, "structure must be"),
        ({"method": "newton"}, "method must be"),
        ({"start": LAW, "phases": 3}, "start must be"),
    ],
)
def test_bad_data_are_named(arguments, message):
    with pytest.raises(fq.ModelError, match=message):
        fitting.phase_type(**{"times": [1, 2], "phases": 2} | arguments)
