"""Provides the sketches that count distinct items."""
