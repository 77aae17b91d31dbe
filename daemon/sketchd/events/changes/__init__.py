"""Reads records as changes to a table's rows, in whatever format they are."""
