"""Typed scenario settings, and the built-in scenarios."""
