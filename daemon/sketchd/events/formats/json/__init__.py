"""Reads JSON records and files."""
