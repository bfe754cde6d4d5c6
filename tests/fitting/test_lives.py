"""Fits to visits, lives and stays. All data are simulated."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import poisson

import fastqbd as fq
from fastqbd import fitting, models
from fastqbd.fitting.bridges import bridge_statistics
from fastqbd.models.populations.stroke import ESTIMATES, STROKES

# The examples of Serhan, Nielsen and Bladt; of Esparza and Baltazar-Larios; and of Hautphenne and Turner.
HIDDEN, DEATHS = np.zeros((5, 5)), np.zeros((5, 5))
HIDDEN[[0, 0, 1, 2], [1, 2, 3, 3]], DEATHS[:4, 4] = [0.3, 0.1, 0.3, 0.25], [0.025, 0.04, 0.03, 0.1]
AGING = models.PhysiologicalAging(
    aging_rates=np.triu(np.ones((4, 4)), 1) / 32, death_rates=[1 / 32] * 4, initial=[0.25] * 4
)
RATES = np.triu(np.ones((5, 5)), 1) / 32
BIRD = {"aging_rates": [0.25, 0.25], "birth_rates": [6, 3, 2], "death_rates": [0.2, 0.4, 0.9]}


def assert_recovered(fit, truth, errors=3.5):
    for name, values in truth.items():
        assert np.all(np.abs(fit.parameters[name] - values) <= errors * fit.standard_errors[name]), name


def visits(hidden, shown, initial, people, period, horizon, rng):
    """Rows of a subject, a time, a state and whether it is an arrival, by following each jump."""
    rows, size, rates = [], len(hidden), np.hstack([hidden, shown])
    for subject in range(people):
        state, clock, visit = rng.choice(size, p=initial), 0.0, 0.0
        while rates[state].any() and clock < horizon:
            clock += rng.exponential(1 / rates[state].sum())
            while visit < min(clock, horizon):
                rows.append((subject, visit, state, False))
                visit += period
            arrival, state = divmod(rng.choice(2 * size, p=rates[state] / rates[state].sum()), size)
            if arrival and clock < horizon:
                rows.append((subject, clock, state, True))
    return [np.array(column) for column in zip(*rows, strict=True)]


@pytest.mark.parametrize("method", ["em", "auto"])
def test_breast_cancer_is_recovered_from_screenings_and_deaths(method):
    *rows, arrivals = visits(HIDDEN, DEATHS, np.eye(5)[0], 1000, 5.0, np.inf, np.random.default_rng(1))
    fit = fitting.jump_process(*rows, jumps=HIDDEN, arrivals=arrivals, arrival_jumps=DEATHS, method=method)
    assert_recovered(fit, {"D0": HIDDEN, "D1": DEATHS})
    assert (np.diff(fit.history) > -1e-9).all()
    subjects, times, states = rows
    later = np.flatnonzero(np.diff(subjects) == 0) + 1
    steps = expm((times[later] - times[later - 1])[:, None, None] * fit.model.D0)
    steps[arrivals[later]] @= fit.model.D1
    assert fit.log_likelihood == pytest.approx(
        np.log(steps[np.arange(len(later)), states[later - 1], states[later]]).sum()
    )


def test_an_unseen_start_and_recurrent_arrivals_are_recovered():
    hidden, shown = np.array([[0, 0.3], [0.2, 0]]), np.array([[0.5, 0.1], [0, 1.0]])
    columns = visits(hidden, shown, [0.8, 0.2], 600, 1.0, 4.0 + 1e-9, np.random.default_rng(0))
    order = np.random.default_rng(0).permutation(np.flatnonzero(columns[1] > 0))
    *rows, arrivals = (column[order] for column in columns)
    fit = fitting.jump_process(*rows, jumps=hidden, arrivals=arrivals, arrival_jumps=shown, origin=0)
    assert_recovered(fit, {"initial": [0.8, 0.2], "D0": hidden, "D1": shown})


def test_a_state_that_nobody_reaches_is_reported():
    with pytest.warns(fq.AccuracyWarning, match="not identifiable"):
        fitting.jump_process([*"aabb"], [0, 1, 0, 1], [0, 1, 0, 0], jumps=[[0, 1, 0], [0, 0, 0], [1, 0, 0]])


def test_whole_paths_give_counts_over_times():
    fit = fitting.physiological_aging(
        [0, 0, 0, 1, 1, 2, 2], [0, 1, 3, 0, 4, 0, 5], [0, 1, 2, 0, 2, 1, 1], 2, method="paths"
    )
    np.testing.assert_allclose(fit.parameters["rates"][:2], [[0, 1 / 5, 1 / 5], [0, 0, 1 / 7]])
    np.testing.assert_allclose(fit.standard_errors["rates"], fit.parameters["rates"])
    np.testing.assert_allclose(fit.standard_errors["initial"][:2], np.sqrt(2 / 27))
    assert np.mean(fit.interval(lambda model: model.death_rates[1])) == pytest.approx(1 / 7)


def test_aging_is_recovered_from_paths():
    fit = fitting.physiological_aging(**AGING.simulate(10_000, 200, rng=0), ages=4, method="paths")
    assert_recovered(fit, {"rates": RATES, "initial": [0.25] * 4 + [0]})


def test_bridges_reach_the_exact_estimate_and_its_errors():
    records = AGING.simulate(500, 100, every=5, rng=0)
    exact, random = (fitting.physiological_aging(**records, ages=4, method=way) for way in ("auto", "stochastic"))
    assert_recovered(exact, {"rates": RATES})
    assert_recovered(random, {"rates": exact.parameters["rates"]}, errors=0.05)
    others = [fitting.physiological_aging(**AGING.simulate(500, 100, 5, seed), ages=4) for seed in range(1, 101)]
    spread = np.std([fit.parameters["rates"] for fit in others], axis=0)
    np.testing.assert_allclose(np.mean([fit.standard_errors["rates"] for fit in others], axis=0), spread, rtol=0.25)
    np.testing.assert_allclose(random.standard_errors["rates"], exact.standard_errors["rates"], rtol=0.02)


def test_too_few_stochastic_steps_are_reported():
    records = AGING.simulate(2000, 100, every=25, rng=0)
    with pytest.warns(fq.AccuracyWarning, match="did not converge"):
        fitting.physiological_aging(**records, ages=4, method="stochastic", iterations=1, burn_in=0)


def test_bridges_have_the_conditional_means():
    rates, many = np.array([[0, 1.0, 0.5], [2.0, 0, 0.1], [0.3, 0.7, 0]]), 10**9
    ends = np.array([0]), np.array([2.0]), np.array([2]), np.array([many])
    jumps, stays = bridge_statistics(rates, *ends, np.random.default_rng(0))
    generator = rates - np.diag(rates.sum(axis=1))
    whole = expm(2 * np.block([[generator.T, np.outer([1, 0, 0], [0, 0, 1])], [np.zeros((3, 3)), generator.T]]))
    np.testing.assert_allclose(jumps / many, rates * whole[:3, 3:] / whole[2, 0], atol=2e-4)
    np.testing.assert_allclose(stays / many, whole[:3, 3:].diagonal() / whole[2, 0], atol=2e-4)


def test_a_tree_is_recovered_from_lives_with_gaps():
    lives = models.MarkovianBinaryTree(**BIRD).simulate(2000, 15, rng=0)
    lives = [[life[0], -2, *life[2:]] if row % 4 == 0 and len(life) > 2 else life for row, life in enumerate(lives)]
    fit = fitting.tree_from_lives(lives, 3, starts=2)
    assert_recovered(fit, BIRD)
    assert (np.diff(fit.history) > -1e-8).all()
    low, high = fit.interval(lambda tree: tree.fertility(np.arange(6)), 0.999)
    truth = models.MarkovianBinaryTree(**BIRD).fertility(np.arange(6))
    assert ((low < truth) & (truth < high) & (high - low < 0.3 * truth)).all()


def test_the_likelihood_of_lives_without_aging_is_poisson():
    fit = fitting.tree_from_lives([[2, 40, -2], [1, -2, -1], [3]], 1)
    (birth,), (death,) = fit.model.birth_rates[0], fit.model.death_rates
    exact = poisson.logpmf([2, 40, 1, 3], birth).sum() - 5 * death + np.log(-np.expm1(-death))
    assert (birth, death, fit.log_likelihood) == pytest.approx((11.5, np.log(6 / 5), exact), rel=1e-6)


def test_exact_rates_give_their_tree_back():
    truth = models.MarkovianBinaryTree(aging_rates=[0.4], birth_rates=[0.5, 3], death_rates=[0.3, 0.1])
    fit = fitting.tree_from_rates(*truth.rates_by_age(np.arange(15)), 2)
    np.testing.assert_allclose(fit.model.rates_by_age([0.5, 20]), truth.rates_by_age([0.5, 20]), rtol=1e-6)
    assert fit.model.extinction_probability() == pytest.approx(truth.extinction_probability(), rel=1e-5)


def test_noisy_rates_give_their_tree_within_the_errors():
    truth = {"aging_rates": [0.4], "birth_rates": [0.5, 3], "death_rates": [0.3, 0.1]}
    tree, ages = models.MarkovianBinaryTree(**truth), np.arange(15)
    noise = np.random.default_rng(0).normal(0, 0.003, (2, 15)) / np.sqrt(tree.lifetime().sf(ages))
    assert_recovered(fitting.tree_from_rates(*tree.rates_by_age(ages) + noise, 2), truth)


def test_the_stroke_model_is_recovered():
    rng, rows = np.random.default_rng(0), []
    for age in range(55, 96, 5):
        for stroke in STROKES:
            days, ways = models.StrokeRecovery(age=age, stroke=stroke).process.rvs(200, rng)
            rows += [
                (min(day, 150), age, stroke, way if day < 150 else "") for day, way in zip(days, ways, strict=True)
            ]
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    start = {name: 0.8 * value for name, value in ESTIMATES.items()}
    fit = fitting.stroke_recovery(*columns, censored=columns[0] == 150, start=start)
    assert_recovered(fit, ESTIMATES)
    assert fit.standard_errors["rho2"] < 1
    assert fit.model(age=75, stroke="infarction").discharge_probability("home") == pytest.approx(0.711, abs=0.03)


def test_slopes_of_competing_exits_are_recovered():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.integers(2, size=4000), rng.integers(-2, 3, 4000)])
    slopes, centred = np.array([[0.5, 0.0], [-0.3, 0.2], [0.0, -0.4]]), x - x.mean(axis=0)
    early = rng.exponential(1 / ([0.5, 1.0, 2.0] * np.exp(centred @ slopes.T)))
    late = rng.exponential(1 / ([0.2, 0.05] * np.exp(centred @ slopes[:2].T)))
    goes_on = early.argmin(axis=1) == 2
    times = early.min(axis=1) + goes_on * late.min(axis=1)
    exits = np.array(["a", "b", ""])[np.where(goes_on, late.argmin(axis=1), early.argmin(axis=1))]
    fit = fitting.regression(np.minimum(times, 8), x, 2, exits=exits, censored=times > 8)
    truth = {"onward": [2.0], "exits": [[0.5, 1], [0.2, 0.05]], "exit_slopes": slopes[:2], "onward_slopes": slopes[2]}
    assert_recovered(fit, truth)
    assert fit.model([1, 0]).probability("a") == pytest.approx(
        (exits[(x == [1, 0]).all(axis=1)] == "a").mean(), abs=0.06
    )


def test_collinear_covariates_are_reported():
    x = np.arange(200) % 4
    with pytest.warns(fq.AccuracyWarning, match="not identifiable"):
        fitting.regression(np.random.default_rng(0).exponential(1 + x), np.column_stack([x, 2 * x]), 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitting.jump_process([0, 0], [0, 1], [0, 7], jumps=HIDDEN), "row 1 of states holds 7"),
        (lambda: fitting.jump_process([0, 0], [0, 1], [1, 0], jumps=HIDDEN), "row 1 of states .* do not lead there"),
        (lambda: fitting.jump_process([0, 0], [0, 1], [0, 1], jumps=HIDDEN, arrivals=[0, 1]), "row 1 of states"),
        (lambda: fitting.jump_process([0, 0, 0], [0, 1, 1], [0, 1, 3], jumps=HIDDEN), "row 2 of times .* same time"),
        (lambda: fitting.jump_process([0, None], [0, 1], [0, 1], jumps=HIDDEN), "row 1 of subjects .* missing"),
        (lambda: fitting.jump_process([0, 1], [0, 1], [0, 1], jumps=HIDDEN), "nothing to fit"),
        (lambda: fitting.physiological_aging([0, 0], [0, 1], [0, 2], 2), "leave age 1"),
        (lambda: fitting.tree_from_lives([[1, -1], [2, -1, 3]], 1), "row 1 of life 1"),
        (lambda: fitting.tree_from_lives([[0.5]], 1), "row 0 of life 0"),
        (lambda: fitting.tree_from_lives([], 1), "at least one life"),
        (lambda: fitting.tree_from_rates([0.1, 2], [1, 1], 1), "row 1 of mortality"),
        (lambda: fitting.stroke_recovery([3], [70], ["mild"], ["home"]), "row 0 of strokes holds 'mild'"),
        (lambda: fitting.stroke_recovery([0], [70], ["haemorrhage"], ["home"]), "row 0 of days"),
        (lambda: fitting.regression([1, 2], [[1, 2], [3, None]], 1), "row 1 of covariate 1"),
        (lambda: fitting.arrival_process([1, -1], 2), "row 1 of gaps"),
    ],
)
def test_bad_records_are_named(call, message):
    with pytest.raises(fq.ModelError, match=message):
        call()
