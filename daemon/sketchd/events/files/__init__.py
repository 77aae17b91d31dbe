"""Reads records from files, in every format."""
