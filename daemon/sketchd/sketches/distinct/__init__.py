"""Sketches that count distinct items."""
