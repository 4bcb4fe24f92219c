"""From supervoxels to fibres: follow each centre line, and decide where it meets others.

A *link* is a pair of supervoxels that might continue each other. A *fibre* is a tree of sure links.
An *arm* is the centre line that leads away from a supervoxel along its fibre. Lengths are in sides
of a cube of a working voxel's volume, and *odds* are natural logarithms.
"""
