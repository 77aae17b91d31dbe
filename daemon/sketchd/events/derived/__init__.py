"""Computes derived fields, on whole columns."""
