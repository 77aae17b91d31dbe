"""Sketches of frequency moments, entropy and distances."""
