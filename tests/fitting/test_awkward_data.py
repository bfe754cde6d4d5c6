"""Data that look real, and that a fit must not accept in silence. All are simulated."""

import numpy as np
import pytest

import fastqbd as fq
from fastqbd import fitting, models
from fastqbd.errors import recorded_warnings

TIMES = np.random.default_rng(0).exponential(1, 200)
GROUPS = np.arange(200) % 3
SWITCH = [[0, 1], [1, 0]]


class NotAvailable:
    """Behaves as the NA of pandas does."""

    __hash__ = object.__hash__

    def __eq__(self, other):
        return self

    __ne__ = __eq__

    def __bool__(self):
        raise TypeError("ambiguous")


@pytest.mark.parametrize("structure", ["general", "mmpp"])
def test_a_trace_that_changes_pace_for_good_warns(structure):
    with recorded_warnings() as warned:
        fit = fitting.arrival_process(np.append(TIMES, TIMES / 10), 2, structure=structure)
    assert "long-run rate" in fit.notes[-1]
    assert fit.notes[-1] in warned


@pytest.mark.parametrize(
    "fit",
    [
        lambda: fitting.jump_process(np.arange(60) // 2, [0, 1] * 30, [0, 1] * 30, jumps=[[0, 1], [0, 0]]),
        lambda: fitting.tree_from_lives([[1, -1], [0, -1]] * 9, 1),
        lambda: fitting.regression(TIMES, GROUPS > 0, 1, censored=GROUPS > 0),
        lambda: fitting.regression(TIMES, -1e6 * (GROUPS > 0), 1, exits=(GROUPS == 0) & (TIMES > 1)),
    ],
)
def test_a_maximum_at_infinity_is_not_an_estimate(fit):
    with pytest.warns(fq.AccuracyWarning, match="not identifiable"):
        result = fit()
    assert (result.identifiable, result.standard_errors) == (False, None)


@pytest.mark.parametrize("missing", [np.nan, None, "", NotAvailable()])
def test_a_missing_label_among_words(missing):
    labels = ["a", "a", missing, "a"]
    with pytest.raises(fq.ModelError, match="row 2 of subjects"):
        fitting.jump_process(labels, range(4), [0, 1, 0, 1], jumps=SWITCH)
    with pytest.raises(fq.ModelError, match="row 2 of exits"):
        fitting.regression([1, 2, 3, 4], [0, 1, 0, 1], 1, exits=labels)
    assert fitting.regression([1, 2, 3, 4], [0, 1, 0, 1], 1, exits=labels, censored=[0, 0, 1, 0]).model.exits == ("a",)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fitting.jump_process([0] * 3, range(3), [0, 1, "?"], jumps=SWITCH), "row 2 of states"),
        (lambda: fitting.phase_type([1, 2, 1j], 1), "row 2 of times"),
        (lambda: fitting.phase_type([1, 2, 3], 1, censored=[0, 1, "no"]), "row 2 of censored"),
        (lambda: fitting.jump_process([0] * 3, range(3), [0] * 3, jumps=[[0, -1], [1, 0]]), "negative"),
        (lambda: fitting.jump_process([0] * 3, range(3), [0] * 3, jumps=np.eye(2)), "no jump"),
        (lambda: fitting.physiological_aging([0, 0], [0, 1], [0, 1], 1, method="paths", tol=1), "no option 'tol'"),
        (lambda: fitting.regression(TIMES, GROUPS, 1).model([1e9]), "far from the data"),
        (lambda: fitting.regression(TIMES, GROUPS, 1).model([-1e9]), "far from the data"),
        (lambda: fitting.choose_phases(fitting.arrival_process, TIMES, folds=5), "independent rows"),
        (lambda: fitting.choose_phases(fitting.phase_type, [1, 2], folds=5), "at most the 2 rows"),
        (lambda: fitting.choose_phases(fitting.phase_type, [1, -2]), "row 1 of times"),
    ],
)
def test_errors_name_the_cause(call, message):
    with pytest.raises(fq.ModelError, match=message):
        call()


def test_phases_that_the_data_cannot_carry_are_left_out():
    with recorded_warnings():
        fit = fitting.choose_phases(fitting.tree_from_rates, [0.5, 0.3], [1, 2], phases=[1, 2])
    assert "2 phases were left out" in fit.notes[-1]


def test_leaving_one_out_of_an_exponential_sample():
    times, censored = TIMES[:12], GROUPS[:12] == 0
    rates = ((~censored).sum() - ~censored) / (times.sum() - times)
    deviance = -2 * (~censored @ np.log(rates) - rates @ times)
    fit = fitting.choose_phases(fitting.phase_type, times, phases=[1], folds=12, censored=censored)
    assert fit.notes == [f"cross-validated deviance by phases: 1: {deviance:.1f}"]


def test_cross_validation_finds_two_phases_of_life():
    tree = models.MarkovianBinaryTree(aging_rates=[0.3], birth_rates=[4, 1], death_rates=[0.2, 0.5])
    fit = fitting.choose_phases(fitting.tree_from_lives, tree.simulate(150, 8, rng=0), phases=[1, 2], folds=3, starts=1)
    assert len(fit.model.initial) == 2
