"""Stored results as statistics, tables, figures, HTML and TensorBoard runs."""
