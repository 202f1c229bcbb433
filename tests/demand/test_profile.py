import pickle

import numpy as np
import pytest

from bess_gym.demand.profile import Demand


def test_time_starts_at_zero_and_the_last_row_holds_for_the_median_step():
    demand = Demand([10, 12, 12, 14, 20], [1, 2, 3, 4, 5])
    assert demand.time_s.tolist() == [0, 2, 2, 4, 10]
    assert demand.duration_s == 12
    assert demand.resample(2).tolist() == [1, 3, 4, 4, 4, 5]


def test_it_is_an_immutable_value():
    power_w = np.array([1.0, 2.0])
    demand = Demand([0, 1], power_w, duration_s=5)
    power_w[0] = 9
    copy = pickle.loads(pickle.dumps(demand))
    assert copy == demand == Demand([0, 1], [1, 2], duration_s=5)
    assert hash(copy) == hash(demand)
    assert demand != Demand([0, 1], [1, 2])
    with pytest.raises(ValueError, match="read-only"):
        copy.power_w[0] = 3
    with pytest.raises(AttributeError):
        demand.power_w = power_w


@pytest.mark.parametrize(
    ("time_s", "power_w", "message"),
    [
        ([], [], "at least one"),
        ([0, 1], [1], "2 values"),
        ([0, 2, 1], [1, 1, 1], "index 2"),
        ([1, 1], [1, 1], "never advances"),
        ([0, 1], [1, np.nan], "finite"),
        ([[0, 1]], [[1, 1]], "1-D"),
        ([0, 1], ["a", "b"], "real numbers"),
    ],
)
def test_bad_rows_are_refused(time_s, power_w, message):
    with pytest.raises(ValueError, match=message):
        Demand(time_s, power_w)


@pytest.mark.parametrize("step_s", [0.07, 1, 13, 1e4])
def test_resampling_keeps_energy(step_s):
    rng = np.random.default_rng(0)
    demand = Demand(np.cumsum(rng.integers(0, 30, 500) / 7), rng.normal(50, 100, 500))
    energy_j = demand.power_w @ np.diff(demand.time_s, append=demand.duration_s)
    assert demand.resample(step_s).sum() * step_s == pytest.approx(energy_j, rel=1e-10)


@pytest.mark.parametrize(("row_s", "step_s", "repeats"), [(2, 1, 2), (0.3, 0.1, 3), (0.1, 0.1, 1)])
def test_a_step_inside_one_row_gets_its_exact_value(row_s, step_s, repeats):
    power_w = np.tile([1e9 / 3, 0.0, -1e-7], 1000)
    resampled = Demand(np.arange(3000) * row_s, power_w).resample(step_s)
    assert np.array_equal(resampled, np.repeat(power_w, repeats))


@pytest.mark.parametrize(("step_s", "message"), [(1e-9, "limit"), (0, "positive"), (np.nan, "positive")])
def test_bad_steps_are_refused(step_s, message):
    with pytest.raises(ValueError, match=message):
        Demand([0, 1e6], [1, 1]).resample(step_s)
