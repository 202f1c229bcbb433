"""NMPC: the agent, and the problem that it hands to IPOPT."""
