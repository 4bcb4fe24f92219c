"""Block matching and 4-D filtering (Maggioni et al. 2013), on all channels together.

Images are C-contiguous (c, z, y, x) float32 with noise of deviation 1. Numba's cache notices
edits only to the file a function is in: delete `__pycache__` after editing one that it calls.
"""
