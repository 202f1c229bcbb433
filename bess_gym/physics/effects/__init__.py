"""Physical effects, a module each. Every one is off by default."""
