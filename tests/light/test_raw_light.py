"""Neurites are found at any sampling, and beside halos, somata, stripes and debris."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import perimeter

import bbseg
from bbseg.config import Settings
from bbseg.grid import Block
from bbseg.kernels.binning import binned, spread_out
from bbseg.light.denoising.stage import denoised
from bbseg.light.scale.stage import working
from bbseg.light.scale.stripes import striped_axis
from bbseg.light.scale.widths import crests, thin_widths
from bbseg.run import messages
from bbseg.sizes import Sizes
from bbseg.store.layout import REPORT, open_store

RED, GREEN, BLUE = np.eye(3) * 0.9 + 0.1
SEEDS = range(3)


def offsets(shape, size_um):
    return [k * side for k, side in zip(np.ogrid[tuple(map(slice, shape))], size_um, strict=True)]


def fibre(shape, size_um, depth, start, slope, radius):
    """A straight neurite across x, in µm."""
    z, y, x = offsets(shape, size_um)
    return (z - depth) ** 2 + (y - start - slope * x) ** 2 / (1 + slope**2) <= radius**2


def ball(shape, size_um, centre, radius):
    return (
        sum((a - c) ** 2 for a, c in zip(offsets(shape, size_um), centre, strict=True)) <= radius**2
    )


def imaged(lights, colours, size_um, seed, blur=(0.6, 0.25, 0.25), halo=0.0, glow=3, shade=1):
    """`lights` are in photons, and `halo` is the share of them that is spread over 3 µm."""
    light = np.tensordot(np.transpose(colours), np.array(lights, np.float32), 1)
    core, wide = (ndimage.gaussian_filter(light, (0, *np.divide(b, size_um))) for b in (blur, 3))
    photons = ((1 - halo) * core + halo * wide + glow) * shade
    rng = np.random.default_rng(seed)
    return (100 + 4 * rng.poisson(photons) + rng.normal(0, 3, photons.shape)).astype(np.uint16)


@pytest.fixture
def segment(tmp_path):
    def run(image, size_um, **options):
        result = bbseg.segment(
            image, tmp_path / "out", voxel_size=size_um, overwrite=True, **options
        )
        return np.asarray(result.neurons), open_store(tmp_path / "out")

    return run


def assert_found(labels, masks, least=0.9):
    """Each mask has a label of its own, and there is no other."""
    own = [np.bincount(labels[mask], minlength=2)[1:].argmax() + 1 for mask in masks]
    assert sorted(own) == np.unique(labels)[1:].tolist()
    assert min((labels[mask] == n).mean() for mask, n in zip(masks, own, strict=True)) > least


def three_fibres(shape, size_um, radius):
    depth, height, _ = np.multiply(shape, size_um)
    places = ((0.3, 0.15, 0.3), (0.7, 0.8, -0.4), (0.5, 0.9, -0.05))
    return [fibre(shape, size_um, z * depth, y * height, s, radius) for z, y, s in places]


@pytest.mark.parametrize("width", [3, 6, 12, 20])
def test_the_width_is_measured_in_few_photons_whatever_the_soma(width):
    shape, size = (12, 256, 256), (1, 1, 1)
    lines = [
        fibre(shape, size, 6, y, slope, 0.6) for y, slope in ((30, 0.1), (250, -0.4), (90, 0.2))
    ]
    blur = (1, width / 2.355, width / 2.355)
    lights = [30 * width * np.any(lines, axis=0), 600 * ball(shape, size, (6, 210, 215), 25)]
    for seed in SEEDS:
        found = thin_widths(crests(imaged(lights, [[1], [1]], size, seed, blur)))
        assert found[2] == pytest.approx(width, rel=0.2)


@pytest.mark.parametrize("seed", SEEDS)
def test_wide_neurites_with_few_photons_are_found_on_a_coarser_grid(segment, seed):
    shape, size = (24, 200, 240), (0.5, 0.08, 0.08)
    masks = three_fibres(shape, size, 0.55)
    labels, store = segment(imaged([8 * m for m in masks], [RED, GREEN, BLUE], size, seed), size)
    assert_found(labels, masks)
    bins = store.tables.read_table("scale")["bins"]
    assert labels.shape == shape and bins[1] == bins[2] >= 3
    said = f"bins of {'×'.join(map(str, bins))} voxels"
    assert said in messages.summary(store) and said in store.root.read_bytes(REPORT).decode()


@pytest.mark.usefixtures("labels_only")
class TestLabels:
    def test_the_scale_can_be_set_and_uneven_blocks_do_not_matter(self, segment):
        shape, size = (24, 151, 173), (0.5, 0.1, 0.1)
        masks = three_fibres(shape, size, 0.55)
        image = imaged([30 * m for m in masks], [RED, GREEN, BLUE], size, 0)
        image, config = (
            np.pad(image, [(0, 0), (0, 0), (5, 0), (0, 3)]),
            {"scale": {"bin_voxels": (1, 3, 3)}},
        )
        whole, store = segment(image, size, config=config)
        assert store.tables.read_table("scale")["bins"].tolist() == [1, 3, 3]
        assert_found(whole[:, 5:, :-3], masks)
        parts = segment(image, size, config=config, block=(13, 37, 41))[0]
        assert ((parts > 0) != (whole > 0)).sum() < 0.02 * (whole > 0).sum()

    @pytest.mark.parametrize("seed", SEEDS)
    def test_a_thin_axon_survives_beside_a_thick_dendrite_in_its_halo(self, segment, seed):
        shape, size = (32, 160, 200), (0.4, 0.12, 0.12)
        masks = [fibre(shape, size, 6.4, 7, 0.1, 1.5), fibre(shape, size, 6.4, 10.2, 0.1, 0.2)]
        image = imaged([150 * m for m in masks], [RED, GREEN], size, seed, (0.4, 0.12, 0.12), 0.3)
        labels = segment(image, size)[0]
        assert_found(labels, masks)
        near = ndimage.distance_transform_edt(~np.any(masks, axis=0), size) < 0.8
        assert labels[~near].astype(bool).sum() < 0.01 * labels.astype(bool).sum()

    def test_a_halo_goes_although_nothing_says_that_slices_are_far_apart(self, segment):
        shape, size, centre = (24, 160, 160), (3, 0.25, 0.25), (36, 20, 20)
        body, dendrite = ball(shape, size, centre, 4), fibre(shape, size, 36, 14, 0.3, 0.35)
        light = np.where(body, 3000, 150 * dendrite)
        image = imaged([light], [RED + GREEN], size, 0, (1, 0.15, 0.15), 0.4).clip(0, 4095)
        labels, store = segment(image, (1, 1, 1))
        np.testing.assert_allclose(
            store.tables.read_table("somata")["centre_um"], [(12, 80, 80)], 0.1
        )
        assert labels[body].all() and labels[dendrite].mean() > 0.8
        near = ndimage.maximum_filter(body | dendrite, (3, 11, 11))
        assert np.count_nonzero(labels[~near]) < 0.3 * body.sum()

    @pytest.mark.parametrize(
        ("pixel", "radius", "gain", "wall", "top"),
        [
            (0.4, 2.4, 1, 9, 9999),
            (0.5, 6, 100, 9, 65535),
            (0.5, 5, 100, 9, 4095),
            (0.5, 6, 1, 1, 9999),
            (1, 38, 1, 99, 9999),
        ],
        ids=["small", "bright", "saturated", "hollow", "huge"],
    )
    def test_a_soma_is_found_and_filled_and_its_halo_is_not(
        self, segment, pixel, radius, gain, wall, top
    ):
        shape, size = (48, 150, 200), (2 * pixel, pixel, pixel)
        centre = np.multiply((24, 70, 80), size)
        body, hollow = (ball(shape, size, centre, r) for r in (radius, max(radius - wall, 0)))
        hollow &= wall < radius
        dendrite = fibre(shape, size, centre[0], centre[1] - 0.3 * centre[2], 0.3, 1.3 * pixel)
        light = 80 * np.where(body, gain * ~hollow, dendrite)
        blur = np.multiply(size, 0.6)
        image = imaged([light], [RED + GREEN], size, 0, blur, 0.15).clip(0, top)
        labels, store = segment(image, size)
        somata = store.tables.read_table("somata")
        np.testing.assert_allclose(somata["centre_um"], [centre], atol=pixel)
        np.testing.assert_allclose(somata["radius_um"], [radius], rtol=0.15)
        assert labels.max() == 1 and labels[body].mean() > 0.95
        assert labels[dendrite & ~ball(shape, size, centre, radius + 6)].mean() > 0.9
        near = ndimage.maximum_filter(body | dendrite, 5)
        assert labels[~near].sum() < 0.03 * labels.sum()

    def test_what_is_left_of_a_halo_has_the_hue_of_its_soma(self, segment):
        """The second soma is the brighter in green alone, so no limit suits both channels."""
        shape, size, colours = (40, 90, 170), (1, 0.5, 0.5), [(1, 0.6, 0.1), (0.1, 1, 1)]
        bodies = [ball(shape, size, (20, 22, x), 5) for x in (20, 65)]
        image = imaged([800 * body for body in bodies], colours, size, 0, halo=0.4)
        labels, store = segment(image, size)
        light = np.moveaxis(
            denoised(working(store), Block(0, (0, 0, 0), shape), Settings()).astype(float), 0, -1
        )[:, :, :85]
        clear = light[np.linalg.norm(light, axis=-1) > 8]
        usual = light[bodies[0][:, :, :85]].mean(axis=0)
        cosines = clear @ usual / np.linalg.norm(clear, axis=1) / np.linalg.norm(usual)
        assert np.mean(cosines > 0.95) > 0.99 and labels.max() == 2

    def test_boutons_knots_and_thick_dendrites_are_no_somata(self, segment):
        shape, size, rng = (40, 128, 128), (0.5, 0.4, 0.4), np.random.default_rng(0)
        axon, trunk = fibre(shape, size, 5, 6, 0.1, 0.4), fibre(shape, size, 14, 48, -0.2, 2.5)
        boutons = np.any([ball(shape, size, (5, 6 + x / 10, x), 1.3) for x in (10, 25, 40)], axis=0)
        twigs = [
            fibre(shape, size, 10 + rng.normal(0, 2), 24 - 25 * s + rng.normal(0, 2), s, 0.4)
            for s in rng.normal(0, 1.5, 14)
        ]
        knot = np.any(twigs, axis=0) & ball(shape, size, (10, 24, 25), 6)
        image = imaged(
            [100 * (axon | boutons), 100 * trunk, 100 * knot], [RED, GREEN, BLUE], size, 0
        )
        assert not len(segment(image, size)[1].tables.read_table("somata")["radius_um"])

    @pytest.mark.parametrize("axis", [1, 2])
    def test_stripes_are_background_and_shading(self, segment, axis):
        shape, size = (24, 150, 300), (1, 0.5, 0.5)
        masks = three_fibres(shape, size, 0.7)
        for seed in SEEDS:
            field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape[:2]), 2)
            shade = np.exp(0.4 * field / field.std())[:, :, None]
            image = imaged(
                [150 * m for m in masks], [RED, GREEN, BLUE], size, seed, glow=30, shade=shade
            )
            labels, store = segment(image.swapaxes(axis + 1, 3), size, block=(24, 100, 100))
            assert store.tables.read_table("scale")["stripes"] == axis
            assert_found(labels.swapaxes(axis, 2), masks)

    def test_neurites_along_an_axis_are_no_stripes(self, segment):
        shape, size = (16, 128, 128), (1, 0.5, 0.5)
        masks = [fibre(shape, size, 8, y, 0, 0.7) for y in (12, 30, 50)]
        labels, store = segment(imaged([80 * m for m in masks], [RED, GREEN, BLUE], size, 0), size)
        assert not store.tables.read_table("scale")["stripes"]
        assert_found(labels, masks)

    @pytest.mark.parametrize("seed", SEEDS)
    def test_nor_are_thick_ones_that_fill_a_small_quiet_field(self, seed):
        image = np.random.default_rng(seed).normal(20, 1, (1, 8, 40, 48))
        for y in (5, 17, 31):
            image[0, 1:7, y : y + 5] += 60
        assert not striped_axis([image.round()])

    def test_light_that_is_in_no_label_is_warned_of_with_its_place(self, segment):
        shape, size = (24, 128, 200), (1, 0.5, 0.5)
        bright, dim = fibre(shape, size, 6, 8, 0.1, 0.7), fibre(shape, size, 18, 45, 0.1, 0.7)
        image = imaged([400 * bright, 60 * dim], [RED, GREEN], size, 0)
        assert not segment(image, size, channels=[0, 1, 2])[1].record()["warnings"]
        store = segment(image, size, channels=[0, 1, 2], config={"supervoxels": {"threshold": 40}})[
            1
        ]
        (warning,) = store.record()["warnings"]
        place = map(int, warning.split("around voxel ")[1].split()[0].split(","))
        assert "in no label" in warning and ndimage.maximum_filter(dim, (3, 11, 11))[*place]

    def test_the_grain_of_glowing_tissue_is_no_such_light(self, segment):
        shape, size = (24, 128, 200), (1, 0.5, 0.5)
        glow = np.where(np.arange(128) > 40, 60, 0.3)[:, None]
        image = imaged([100 * fibre(shape, size, 6, 4, 0.05, 0.7)], [RED], size, 0, glow=glow)
        assert not segment(image, size, channels=[0, 1, 2])[1].record()["warnings"]


def test_settings_in_voxels_are_the_inputs_and_defaults_follow_the_grid():
    size, given = (0.2, 0.1, 0.1), {"least_neuron_voxels": 800, "gap_voxels": 30}
    assert Sizes.of(Settings(), (2, 2, 2), size) == Sizes.of(Settings(), (1, 1, 1), size)
    sizes = Sizes.of(Settings(clustering=given), (2, 2, 2), size)
    assert (sizes.least_neuron_voxels, sizes.gap) == (100, 15)


def test_binning_takes_the_mean_of_what_is_known():
    image = np.arange(15, dtype=float).reshape(1, 1, 3, 5)
    image[0, 0, 0, 0] = image[0, 0, 2, 4] = np.nan
    np.testing.assert_array_equal(
        binned(image, (1, 2, 2))[0, 0], [[4, 5, 6.5], [10.5, 12.5, np.nan]]
    )


def test_outlines_are_smooth_on_the_fine_grid():
    disc, fine = ball((1, 20, 20), (1, 1, 1), (0, 9.5, 9.5), 7.2), np.zeros((1, 100, 100), bool)
    fine[*spread_out(np.argwhere(disc), disc.shape, np.zeros(disc.sum()), (1, 5, 5))[0].T] = True
    blocky = disc.repeat(5, 1).repeat(5, 2)

    assert perimeter(fine[0]) < 0.92 * perimeter(blocky[0])
    assert fine.sum() == pytest.approx(blocky.sum(), rel=0.08)
