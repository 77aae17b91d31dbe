"""Takes columns into sketches by key and window. It does no I/O, and is told the time."""
