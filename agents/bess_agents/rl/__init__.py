"""Set-up for the Stable-Baselines3 learners."""
