"""The planners, on one Stable-Baselines3 base class."""
