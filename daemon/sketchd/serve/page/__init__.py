"""Implements the status page. It is rendered on the server, and its one script only reloads parts of it."""
