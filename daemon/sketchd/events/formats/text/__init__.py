"""Reads lines of text by a pattern."""
