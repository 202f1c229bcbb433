"""CellMPC: the agent, and the rule that gives each cell its current."""
