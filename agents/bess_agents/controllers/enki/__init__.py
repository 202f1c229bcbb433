"""EnKI: the agent, its search, the inversion, and the rollouts that predict each θ's cost."""
