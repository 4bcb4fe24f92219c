"""From supervoxels to pieces of neuron, and from pieces to neurons."""
