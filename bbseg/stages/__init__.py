"""Pipeline stages: each joins kernels to the store through the block map."""
