"""From the input's voxels to clean light: copying, scale, calibration and denoising."""
