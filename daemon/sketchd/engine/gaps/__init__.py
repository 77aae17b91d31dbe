"""Tracks the events that sketches lack, and widens their bounds for them."""
