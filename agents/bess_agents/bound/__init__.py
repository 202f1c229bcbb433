"""The least cost that any controller could reach in an episode."""
