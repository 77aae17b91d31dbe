"""Holds a configured sketch, with a cell for each key and pane."""
