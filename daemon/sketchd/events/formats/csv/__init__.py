"""Reads CSV records and files."""
