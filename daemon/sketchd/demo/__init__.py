"""Runs the daemon on an embedded broker, with generated traffic."""
