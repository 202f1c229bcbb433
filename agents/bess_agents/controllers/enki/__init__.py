"""EnKI: the agent, its search, the inversion, the sample, and the rollouts that predict each θ's cost."""
