"""From light to supervoxels, and from their neurons back to voxels."""
