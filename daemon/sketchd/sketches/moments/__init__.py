"""Provides the sketches of frequency moments, entropy and distances."""
