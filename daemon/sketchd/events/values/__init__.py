"""Parses the text of a field into canonical text, numbers and times."""
