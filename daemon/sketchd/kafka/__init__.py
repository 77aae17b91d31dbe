"""Reads topics, and knows how far behind the reader is."""
