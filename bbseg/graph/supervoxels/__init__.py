"""From basins to supervoxels."""
