"""Fitting a cell type to test logs. docs/cells.md gives the method."""
