"""Block matching and 4-D filtering (Maggioni et al. 2013), on all channels together.

Images are C-contiguous (c, z, y, x) float32 with noise of deviation 1.
"""
