"""Implements the commands. Results go to stdout and logs to stderr."""
