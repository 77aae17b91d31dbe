"""Reads the formats of records. Each has a folder here, and a row in config/model/format_catalog.py."""
