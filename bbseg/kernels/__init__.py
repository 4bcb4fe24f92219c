"""Small kernels that several steps use: arrays in, arrays out."""
