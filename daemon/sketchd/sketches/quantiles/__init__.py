"""Sketches of quantiles."""
