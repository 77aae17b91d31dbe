"""Provides the sketches that sample events or items."""
