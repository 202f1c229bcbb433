"""Physical effects, a module each. Every one is off by default; `physics/hooks.py` says how they act."""

# Naming them here also puts their source into the key of the cached step.
Effects = tuple[tuple, ...]
