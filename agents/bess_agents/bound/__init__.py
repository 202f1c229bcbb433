"""The least cost that any controller could reach in an episode."""

# The bound may be too high by this share of itself. docs/bound.md says where that comes from.
STATED_ERROR = 0.02
