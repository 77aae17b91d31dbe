"""Reads the formats of records. Each has a folder here, and a row in config/format_catalog.py."""
