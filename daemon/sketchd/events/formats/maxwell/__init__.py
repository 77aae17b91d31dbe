"""Reads Maxwell's change events."""
