"""Provides the data structures that lie inside the row of a dense sketch."""
