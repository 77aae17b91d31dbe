"""Follows a table: it remembers each row by its key, so that a change can retract what the row added."""
