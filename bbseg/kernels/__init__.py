"""Small compiled kernels that both the voxel and the graph code use."""
