"""Declares the options of a config, and parses their values."""
