"""Provides random variates and projections that give the same bits on every machine."""
