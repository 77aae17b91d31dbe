"""Extracts each sketch's updates from a batch of events."""
