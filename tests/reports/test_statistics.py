import numpy as np
import pandas as pd
import pytest

from bess_agents.reports.statistics import KEYS, interquartile_mean, interval, summarise


def test_the_interquartile_mean_ignores_the_tails():
    assert interquartile_mean(np.array([-1e9, 0, 1, 2, 3, 4, 5, 1e9])) == 2.5


def test_the_interval_of_a_mean_has_the_textbook_width():
    scores = np.random.default_rng(0).normal(size=(1, 400))
    low, high = interval(scores, np.mean)
    assert (high - low) / 2 == pytest.approx(1.96 * scores.std() / 20, rel=0.1)
    assert np.isnan(interval(scores[:, :1], np.mean)).all()


def test_many_episodes_do_not_hide_a_spread_among_training_seeds():
    assert interval(np.repeat([[0.0], [1.0]], 500, axis=1), np.mean) == (0, 1)


def test_differences_are_paired_by_seed_even_with_an_episode_missing():
    luck = 100 * np.random.default_rng(0).normal(size=10)
    rows = [("s", "enki", None, seed, luck[seed]) for seed in range(10)]
    rows += [("s", "ppo", train, seed, luck[seed] + 3) for train in (0, 1) for seed in range(10)][:-1]
    episodes = pd.DataFrame(rows, columns=[*KEYS, "cost"]).astype({"train_seed": "Int64"})
    enki, ppo = summarise(episodes, "enki").itertuples()
    assert (ppo.difference_low, ppo.difference, ppo.difference_high) == pytest.approx((3, 3, 3))
    assert (ppo.episodes, enki.mean) == (19, pytest.approx(luck.mean()))
    assert enki.iqm_low < enki.iqm < enki.iqm_high
