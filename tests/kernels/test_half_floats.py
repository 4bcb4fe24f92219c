import numpy as np

from bbseg.kernels.half_floats import compact
from bbseg.kernels.neighbours import colours_at, voxels_in


def test_every_finite_half_float_is_widened_exactly():
    image = np.arange(2**16, dtype=np.uint16).view(np.float16).reshape(1, 1, 256, 256)
    finite = np.isfinite(image[0])
    assert np.array_equal(colours_at(image, voxels_in(finite))[:, 0], image[0][finite])


def test_a_region_is_kept_in_eighths_of_the_noise_where_it_has_any_light():
    light = np.random.default_rng(0).normal(0, 0.6, (2, 4, 9, 90)).astype(np.float32)
    region = np.s_[1:3, 2:9, 7:80]
    wanted = light[:, *region].clip(0)
    wanted = np.rint(8 * wanted) / 8 * (np.linalg.norm(wanted, axis=0) >= 0.75)
    assert np.array_equal(compact(light, region, 1, 0.75), wanted)
