"""Sketches that sample events or items."""
