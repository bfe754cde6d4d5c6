import pytest

from stress.families import FAMILIES, attempt


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_of_the_stress_test(family):
    trials = [attempt(family, seed) for seed in range(FAMILIES[family][1] // 50 + 2)]
    assert [fault for trial in trials for fault in trial.faults] == []
    assert sum(trial.counts["answers"] for trial in trials) > 0
