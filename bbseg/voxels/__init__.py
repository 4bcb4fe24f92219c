"""Voxel kernels: array in, array out. They know nothing of Dask, Zarr or files."""
