"""From supervoxels to neurons: weigh links, join surest first, cut seams, and judge the result.

A *link* is a pair of supervoxels that might continue each other. A *piece* is one or more joined
supervoxels. A *stretch* is the part of a piece that lies near one of its supervoxels. Lengths are
in sides of a cube of a working voxel's volume, and *odds* are natural logarithms.
"""
