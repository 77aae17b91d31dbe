"""Implements the read-only JSON API."""
