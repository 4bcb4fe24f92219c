"""The graph of supervoxels, and the algorithms that several steps use on it."""
