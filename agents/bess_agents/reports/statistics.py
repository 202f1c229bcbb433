"""Means, interquartile means, bootstrap intervals and paired differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

KEYS = ["scenario", "agent", "train_seed", "eval_seed"]
_RESAMPLES = 2000


def interquartile_mean(values: np.ndarray, axis: int = -1) -> Any:
    return stats.trim_mean(values, 0.25, axis=axis)


def interval(scores: np.ndarray, statistic: Callable[..., Any]) -> tuple[float, float]:
    """A 95% percentile interval for a statistic of scores of shape (training seeds, evaluation seeds).

    Both kinds of seed are resampled, since the episodes of one trained model are not independent.
    """
    varied = scores.squeeze()
    if varied.ndim == 0:
        return np.nan, np.nan

    def of_resample(*picks: np.ndarray, axis: int) -> Any:
        if len(picks) == 1:
            return statistic(varied[picks[0]], axis=-1)
        grid = varied[picks[0][..., :, None], picks[1][..., None, :]]
        return statistic(grid.reshape(*grid.shape[:-2], -1), axis=-1)

    indices = [np.arange(size) for size in varied.shape]
    found = stats.bootstrap(
        indices,
        of_resample,
        n_resamples=_RESAMPLES,
        batch=200,
        method="percentile",
        rng=np.random.default_rng(0),
    )
    return float(found.confidence_interval.low), float(found.confidence_interval.high)


def summarise(episodes: pd.DataFrame, reference: str) -> pd.DataFrame:
    """One row per scenario, agent and metric. A difference is the agent's minus the reference's."""
    rows = []
    for (scenario, agent), own in episodes.groupby(["scenario", "agent"], sort=False):
        others = episodes[(episodes.scenario == scenario) & (episodes.agent == reference)]
        for metric in episodes.columns.drop(KEYS):
            values, scores = own[metric].to_numpy(), _grid(own, metric)
            row = {"scenario": scenario, "agent": agent, "metric": metric, "episodes": len(values)}
            row |= {"mean": values.mean(), "min": values.min(), "max": values.max()}
            row["iqm"] = interquartile_mean(values)
            row["iqm_low"], row["iqm_high"] = _interval_of(scores, interquartile_mean)
            paired = pd.DataFrame()
            if agent != reference and len(others):
                paired = (scores - _grid(others, metric).mean()).dropna(axis=1)
            row["difference"] = paired.to_numpy().mean() if paired.size else np.nan
            row["difference_low"], row["difference_high"] = _interval_of(paired, np.mean)
            rows.append(row)
    return pd.DataFrame(rows)


def _grid(episodes: pd.DataFrame, metric: str) -> pd.DataFrame:
    """Training seeds by evaluation seeds, without those evaluation seeds on which a job failed."""
    seeded = episodes.assign(train_seed=episodes.train_seed.fillna(-1))
    return seeded.pivot(index="train_seed", columns="eval_seed", values=metric).dropna(axis=1)


def _interval_of(scores: pd.DataFrame, statistic: Callable[..., Any]) -> tuple[float, float]:
    return interval(scores.to_numpy(), statistic) if scores.size else (np.nan, np.nan)
