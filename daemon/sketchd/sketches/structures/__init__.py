"""The data structures that lie inside dense sketches."""
