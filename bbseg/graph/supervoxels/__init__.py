"""From fragments to supervoxels."""
