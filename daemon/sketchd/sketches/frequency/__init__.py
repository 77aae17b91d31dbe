"""Sketches of the weights of single items, and of the heaviest items."""
