"""Reads lines of name=value pairs."""
