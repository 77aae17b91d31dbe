"""The lowest layer: columns of numbers and strings, hashes, and the compiler of kernels."""
