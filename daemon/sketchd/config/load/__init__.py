"""Reads a config file, and reports each of its errors with its line."""
