"""Scans JSON text. Every format uses this, since any of them may hold JSON in a field."""
