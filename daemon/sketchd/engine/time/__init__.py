"""Keeps the clocks of streams, and the windows that follow them."""
