"""CellMPC: the agent, and the dual decomposition that gives each cell its current."""
