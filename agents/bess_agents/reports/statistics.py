"""Means, interquartile means, bootstrap intervals and paired differences."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from bess_agents.reports.numbers import figure

KEYS = ["scenario", "agent", "train_seed", "eval_seed"]
VERSION = "version"  # the one column of an episode that is neither a key nor a metric
_COLUMNS = (
    *("scenario", "agent", "metric", "episodes", "mean", "min", "max", "iqm", "iqm_low", "iqm_high"),
    *("difference", "difference_low", "difference_high", "mean_low", "mean_high"),
)
_RESAMPLES = 2000
# With fewer seeds, two equal agents often come out the same way round on all of them.
_ENOUGH_SEEDS = 5


def interquartile_mean(values: np.ndarray, axis: int = -1) -> Any:
    return stats.trim_mean(values, 0.25, axis=axis)


def interval(scores: np.ndarray, statistic: Callable[..., Any]) -> tuple[float, float]:
    """A 95% percentile interval for a statistic of scores of shape (training seeds, evaluation seeds).

    Both kinds of seed are resampled, since the episodes of one trained model are not independent.
    """
    varied = scores.squeeze()
    if varied.size < 2:
        return np.nan, np.nan
    if varied.min() == varied.max():
        return float(varied.min()), float(varied.max())
    rng, batch, found = np.random.default_rng(0), max(1_000_000 // varied.size, 1), []
    for done in range(0, _RESAMPLES, batch):
        count = min(batch, _RESAMPLES - done)
        picks = [rng.integers(size, size=(count, size)) for size in varied.shape]
        drawn = varied[picks[0]] if len(picks) == 1 else varied[picks[0][:, :, None], picks[1][:, None, :]]
        found.append(statistic(drawn.reshape(count, -1), axis=-1))
    low, high = np.quantile(np.concatenate(found), [0.025, 0.975])
    return float(low), float(high)


def summarise(episodes: pd.DataFrame, reference: str, bound: str | None = None) -> pd.DataFrame:
    """One row per scenario, agent and metric. A difference is the agent's minus the reference's."""
    rows, metrics = [], list(episodes.columns.drop([*KEYS, VERSION], errors="ignore"))
    for (scenario, agent), own in episodes.groupby(["scenario", "agent"], sort=False):
        rivals = episodes[(episodes.scenario == scenario) & (episodes.agent != agent)]
        grids, gaps = _grids_and_gaps(own, rivals[rivals.agent == reference], metrics)
        for metric, grid, gap in zip(metrics, grids, gaps, strict=True):
            values = grid[~np.isnan(grid)]
            if not len(values):
                continue
            row = {"scenario": scenario, "agent": agent, "metric": metric, "episodes": len(values)}
            row |= {"mean": values.mean(), "min": values.min(), "max": values.max()}
            row["mean_low"], row["mean_high"] = interval(_whole(grid), np.mean)
            row["iqm"] = interquartile_mean(values)
            row["iqm_low"], row["iqm_high"] = interval(_whole(grid), interquartile_mean)
            row["difference"], row["difference_low"], row["difference_high"] = _mean_with_interval(gap)
            if bound and metric == "mean_cost_w":
                row["over_bound"] = _ratio(own, rivals[rivals.agent == bound], metric)
            rows.append(row)
    return pd.DataFrame(rows, columns=[*_COLUMNS, *(["over_bound"] if bound else [])])


def paired(own: pd.DataFrame, others: pd.DataFrame, metric: str) -> tuple[float, float, float]:
    """The mean of one agent's figure minus another's on the same seeds, and its interval."""
    return _mean_with_interval(_grids_and_gaps(own, others, [metric])[1][0])


def separation(higher: pd.DataFrame, lower: pd.DataFrame, metric: str, unit: str, scale: float = 1) -> str:
    """A sentence on whether two agents' episodes tell them apart."""
    if (seeds := higher.eval_seed.nunique()) < _ENOUGH_SEEDS:
        few = "One seed is" if seeds == 1 else f"{seeds} seeds are"
        return f"{few} too few for an interval to separate them."
    _, low, high = paired(higher, lower, metric)
    span = f"{figure(low * scale)} to {figure(high * scale)} {unit}".strip()
    return f"The gap's 95% interval, {span}, {'separates' if low > 0 else 'does not separate'} them."


def _mean_with_interval(grid: np.ndarray) -> tuple[float, float, float]:
    whole = _whole(grid)
    return whole.mean() if whole.size else np.nan, *interval(whole, np.mean)


def _ratio(own: pd.DataFrame, others: pd.DataFrame, metric: str) -> float:
    """One mean over another, on the seeds that both have."""
    above = own[own.eval_seed.isin(others.eval_seed)][metric].mean()
    below = others[others.eval_seed.isin(own.eval_seed)][metric].mean()
    return above / below if below > 0 else np.nan


def _grids_and_gaps(
    own: pd.DataFrame, others: pd.DataFrame, metrics: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """Metrics by training seeds by evaluation seeds: an agent's, and those less another's. NaN is missing."""
    seeds = np.union1d(own.eval_seed, others.eval_seed)

    def grids(episodes: pd.DataFrame) -> np.ndarray:
        trained, rows = np.unique(episodes.train_seed.fillna(-1).to_numpy(int), return_inverse=True)
        found = np.full((len(metrics), max(len(trained), 1), len(seeds)), np.nan)
        found[:, rows, np.searchsorted(seeds, episodes.eval_seed)] = episodes[metrics].to_numpy(float).T
        return found

    mine = grids(own)
    return mine, mine - grids(others).mean(axis=1, keepdims=True)


def _whole(grid: np.ndarray) -> np.ndarray:
    """Without those evaluation seeds on which a job failed."""
    return grid[:, ~np.isnan(grid).any(axis=0)]
