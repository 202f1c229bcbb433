"""CellMPC: the agent, and the market that gives each cell its current."""
