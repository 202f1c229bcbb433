"""The learners' view of a pack.

Saved models name `PackFeatures` by its import path and were trained on its outputs, so neither may change.
"""

import torch
from gymnasium.spaces import Box
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from bess_gym.task.encoding import SUMMARY, SUMMARY_SIZE

_EXTREMES = [k for k, name in enumerate(SUMMARY) if name.endswith("_deviation")]
# name: centre and gain that bring it to about ±1
_SCALING = {
    "mean_soc": (0.55, 5.0),
    "mean_temperature": (0.5, 3.0),
    "max_soc_deviation": (1.2, 1.5),
    "min_soc_deviation": (-1.2, 1.5),
    "soc_spread": (0.7, 3.0),
    "max_temperature_deviation": (0.7, 3.0),
    "min_temperature_deviation": (-0.7, 3.0),
    "temperature_spread": (0.4, 5.0),
    "demand": (0.0, 2.0),
    "hours_to_reversal": (0.17, 8.0),
    "active_fraction": (1.0, 1.0),
}


class PackFeatures(BaseFeaturesExtractor):
    """The observation's summary, rescaled, and a close-up of each extreme cell at the edge of its band.

    It has no weights and ignores the per-cell readings, so one policy serves packs of any size.

    Args:
        observation_space: Of any of the envs. A batch of shape (B, size) becomes one of shape (B, 18).
    """

    centre: torch.Tensor
    gain: torch.Tensor

    def __init__(self, observation_space: Box) -> None:
        super().__init__(observation_space, SUMMARY_SIZE + len(_EXTREMES))
        centre, gain = torch.tensor([_SCALING.get(name, (0.0, 1.0)) for name in SUMMARY]).T
        self.register_buffer("centre", centre.clone())
        self.register_buffer("gain", gain.clone())

    def forward(self, observations: torch.Tensor) -> torch.Tensor:
        summary = observations[:, :SUMMARY_SIZE]
        edges = torch.tanh(10 * (summary[:, _EXTREMES].abs() - 0.95))
        return torch.cat([((summary - self.centre) * self.gain).clamp(-5, 5), edges], dim=1)
