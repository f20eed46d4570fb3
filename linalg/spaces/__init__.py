"""Where the vectors of a solve live: in the CPU kernels, in NumPy or in JAX."""
