"""Demand profiles: generated, or read from files."""
