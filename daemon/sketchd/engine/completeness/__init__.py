"""Keeps track of the events that a sketch lacks, and widens its bounds to allow for them."""
