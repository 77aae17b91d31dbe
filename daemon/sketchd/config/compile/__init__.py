"""Turns checked options into plans, in which each sketch's method is chosen and sized."""
