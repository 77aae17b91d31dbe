"""Declares each type of sketch in a file of its own. `config/compile/catalog.py` gives the types their names."""
