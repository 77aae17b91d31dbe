"""Evaluates the expressions of derived fields and of conditions, on whole columns."""
