"""Implements the status page. It is rendered on the server. Scripts refresh it, and read out its charts."""
