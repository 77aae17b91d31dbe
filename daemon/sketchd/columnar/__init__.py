"""This lowest layer provides columns of numbers and strings, hashes, and the compiler of kernels."""
