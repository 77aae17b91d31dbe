"""Provides the sketches of single items' weights, and of the heaviest items."""
