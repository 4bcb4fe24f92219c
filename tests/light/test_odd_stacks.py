"""Stacks as labs take and save them must give the cells of a plain one."""

import forked_cell as cell
import numpy as np
import pytest
import tifffile
from forked_cell import FORK, LOWER, SIZE_UM, SOMA, UPPER_FORK, towards
from scipy import ndimage
from scipy.spatial import KDTree

import bbseg
from bbseg.cli import main
from bbseg.grid import Block
from bbseg.light.correcting import jitter
from bbseg.light.correcting.corrections import Corrections
from bbseg.light.correcting.placing import find_placing
from bbseg.light.correcting.polarity import white_levels
from bbseg.simulation.memory import simulate
from bbseg.simulation.scoring import score
from bbseg.simulation.settings import Microscope, Simulation
from bbseg.store.frame import displacements
from bbseg.store.layout import REPORT, open_store


def noisy(light, seed=0):
    return (light + np.random.default_rng(seed).normal(50, 1, light.shape)).astype(np.float32)


def plain_cell():
    return cell.stack()[:1] - 50


def grey_as_rgb():
    return np.multiply.outer([1, 0.5, 1], 4 * plain_cell()[0] + 40).round().astype(np.uint8)


def bright_field():
    passed = 200 * np.exp(
        -np.multiply.outer([1, 1.5, 2], ndimage.gaussian_filter(plain_cell()[0], 0.5) / 40)
    )
    return (noisy(passed) - 50).round().clip(1, 255).astype(np.uint8)


def with_scale_bar():
    image = (4 * plain_cell() + 40).round().astype(np.uint8)
    image[:, :, 94:97, 10:50] = image[:, :, 84:92, 20:22] = image[:, :, 84:86, 20:30] = 255
    return image


def with_nuclei():
    empty = np.ones(cell.SHAPE, bool)
    empty[*np.transpose([SOMA, *np.random.default_rng(0).integers(0, cell.SHAPE, (20, 3))])] = False
    nuclei = ndimage.gaussian_filter(
        100.0 * (ndimage.distance_transform_edt(empty, SIZE_UM) < 4), 0.7
    )
    return np.concatenate(
        [cell.stack() + np.multiply.outer([0.15, 0, 0], nuclei), noisy(nuclei[None], 1)]
    )


def with_puncta():
    spots = np.random.default_rng(0).random(cell.SHAPE) < 0.003
    return np.concatenate(
        [cell.stack(), noisy(ndimage.gaussian_filter(300.0 * spots, 0.8)[None], 1)]
    )


@pytest.mark.parametrize(
    ("odd", "said"),
    [
        (grey_as_rgb, "only repeats another"),
        (bright_field, "dark on a bright ground"),
        (with_scale_bar, "scale bar"),
        (with_nuclei, "sees 15%"),
        (with_puncta, "scattered spots"),
        (lambda: cell.stack()[:, 12:13], ""),
        (lambda: cell.stack()[:, 11:14], ""),
    ],
)
def test_the_cell_comes_out_whole_and_the_correction_is_told(tmp_path, capsys, odd, said):
    result = bbseg.segment(image := odd(), tmp_path / "r", voxel_size=SIZE_UM)
    labels, table = np.asarray(result.neurons), result.table()
    places = np.array([SOMA, towards(LOWER, FORK), UPPER_FORK])
    places[:, 0] -= 12 - image.shape[1] // 2
    assert set(labels[*places.T].tolist()) == {1} and len(table["neuron"]) <= 2
    assert not labels[:, 84:98, 8:52].any()
    assert table["soma_radius_um"][0] == pytest.approx(5, abs=0.7)
    assert np.isfinite(table["soma_radius_um"]).sum() == 1
    assert said in capsys.readouterr().err and said in (tmp_path / "r" / REPORT).read_text("utf-8")


@pytest.fixture(scope="module")
def arbors():
    return simulate(
        Simulation(
            shape=(32, 160, 160), neurons=8, channels=3, microscope=Microscope(shift_voxels=0)
        )
    )


def moved(channel, shift, degrees, scale):
    """What belongs at p = x + iy is seen at middle + shift + turn (p - middle)."""
    turn, middle = scale * np.exp(1j * np.radians(degrees)), 79.5 + 79.5j
    y, x = np.indices(channel.shape[1:])
    source = (x + 1j * y - middle - shift) / turn + middle
    at = [source.imag, source.real]
    return np.array(
        [ndimage.map_coordinates(plane, at, order=0, mode="mirror") for plane in channel]
    )


@pytest.mark.parametrize("fault", [(0, 0, 1), (11 + 5j, 0, 1), (0, 2, 1), (-20 + 3j, -1.5, 1.03)])
def test_a_channels_shift_turn_and_magnification_are_measured(arbors, fault):
    image, box = arbors.image.copy(), Block(0, (0, 0, 0), arbors.image.shape[1:])
    image[1] = moved(image[1], *fault)
    placing = find_placing([image], [box])
    assert not placing[[0, 2]].any() and placing[1].any() == any(fault[:2])
    shift, turn = placing[1] @ [1, 79.5 + 79.5j], 1 + placing[1, 1]
    assert abs(shift - fault[0]) < 1
    assert turn == pytest.approx(fault[2] * np.exp(1j * np.radians(fault[1])), abs=0.01)


def test_a_displaced_channel_is_told_by_the_check_and_corrected(arbors, tmp_path, capsys):
    image = arbors.image.copy()
    image[1] = moved(image[1], 11 + 5j, 2, 1)
    tifffile.imwrite(tmp_path / "in.tif", image.swapaxes(0, 1), imagej=True)
    main(["info", str(tmp_path / "in.tif"), "--check"])
    assert "pixels off" in capsys.readouterr().out
    clean, odd = (
        score(np.asarray(bbseg.segment(each, tmp_path / name).neurons), arbors.truth).f1
        for name, each in (("clean", arbors.image), ("odd", image))
    )
    assert odd > clean - 0.08


def test_a_shift_that_cannot_be_measured_is_not_shown_as_zero(tmp_path, capsys):
    apart = np.concatenate([cell.stack()[:1], noisy(np.zeros((1, *cell.SHAPE)), 1)])
    apart[1, 3:6, :, 140:143] += 30
    tifffile.imwrite(tmp_path / "in.tif", apart.swapaxes(0, 1), imagej=True)
    main(["info", str(tmp_path / "in.tif"), "--check"])
    shown = capsys.readouterr().out
    assert "not measured" in shown and "+0.00" not in shown and "no problem" not in shown


def test_jitter_leaves_trees_steady_and_labels_on_the_inputs_voxels(arbors, tmp_path):
    moves = np.random.default_rng(0).integers(-3, 4, (32, 2))
    assert not jitter.is_jittery([jitter.steps_in([arbors.image])])
    sheared = [np.roll(arbors.image[:, z], 7 * (z // 2), -1) for z in range(32)]
    assert not jitter.is_jittery([jitter.steps_in([np.stack(sheared, 1)])])

    def shaken(image):
        return np.stack([np.roll(image[..., z, :, :], moves[z], (-2, -1)) for z in range(32)], -3)

    clean = bbseg.segment(arbors.image, tmp_path / "clean")
    odd = bbseg.segment(shaken(arbors.image), tmp_path / "odd", block=(32, 64, 96))
    assert np.std(displacements(open_store(odd.location))[:, 1:] - moves) < 0.9
    due, found = shaken(np.asarray(clean.neurons)) > 0, np.asarray(odd.neurons) > 0
    assert 2 * (due & found).sum() / (due.sum() + found.sum()) > 0.9
    cables = [each.table()["cable_length_um"].sum() for each in (clean, odd)]
    assert cables[1] == pytest.approx(cables[0], rel=0.1)
    before = np.asarray(odd.neurons)
    main(["export", odd.location, "--swc", str(tmp_path), "--neurons", "1"])
    main(["edit", odd.location, "--seeds", str(tmp_path / "neuron_1.swc")])
    assert np.array_equal(np.asarray(odd.neurons), before)


def test_a_dense_stain_is_inverted_and_glowing_tissue_with_an_edge_is_not(arbors):
    stain = (arbors.image.max(axis=0, keepdims=True) - np.median(arbors.image)).clip(0)
    assert white_levels([noisy(200 * np.exp(-stain / np.quantile(stain, 0.99)))]).all()
    glow = np.where(np.arange(160) > 50, 200.0, 0)
    assert not white_levels([noisy(glow + 30 * stain / stain.max())]).any()


def test_a_corrected_box_is_that_of_the_corrected_whole():
    rng = np.random.default_rng(0)
    image = rng.integers(1, 200, (2, 6, 40, 50)).astype(np.uint8)
    image[:, :, 20:22, 10:30] = 255
    placing, slices = np.array([(0, 0), (3 - 2j, 0.02j)]), rng.integers(-2, 3, (6, 2))
    found = Corrections(
        np.array([[(15, 5), (30, 40)]]), np.full((1, 2), 255), np.full(2, 200), placing, slices
    )
    whole, part = (
        found.read(lambda b: image[:, *b.region], box, image.shape[1:])
        for box in (Block(0, (0, 0, 0), (6, 40, 50)), Block(0, (2, 23, 7), (5, 40, 21)))
    )
    np.testing.assert_array_equal(part, whole[:, 2:5, 23:40, 7:21])
    assert np.isnan(whole[0, :, 20:22, 14:26]).all() and np.isfinite(whole[0, :, 4:12, 4:40]).all()


def test_large_boutons_on_thin_axons_are_no_cell_bodies(tmp_path):
    empty = np.ones((24, 100, 200), bool)
    empty[12, 10::20, 10::16] = False
    light = 60.0 * (ndimage.distance_transform_edt(empty) < 4)
    for first in (10, 11):
        light[11:14, first::20] = light[11:14, first::20].clip(25)
    image = noisy(ndimage.gaussian_filter(light, 0.7)[None])
    table = bbseg.segment(image, tmp_path / "r", voxel_size=(0.3, 0.3, 0.3)).table()
    assert table["cable_length_um"].sum() > 200 and len(table["neuron"]) < 10


@pytest.mark.parametrize("cells", [100, 300])
def test_each_cell_body_has_its_centre_and_radius_and_no_cable(tmp_path, cells):
    size_um = (1.5, 1.5, 1.5)
    scene = {"shape": (20, 64, 64), "neurons": cells, "layout": "cells", "voxel_size_um": size_um}
    simulated = simulate(Simulation(**scene, microscope=Microscope(photons=1000)))
    table = bbseg.segment(simulated.image, tmp_path / "r", voxel_size=size_um).table()
    rows = simulated.truth.rows
    voxels = [rows["voxel"][rows["neuron"] == each] for each in np.unique(rows["neuron"])]
    centres = np.column_stack([table[f"soma_{axis}_um"] for axis in "zyx"])
    assert np.mean(KDTree(centres).query([1.5 * each.mean(0) for each in voxels])[0] < 2) > 0.8
    radius = 1.5 * (np.median([*map(len, voxels)]) * 3 / 4 / np.pi) ** (1 / 3)
    assert np.median(table["soma_radius_um"]) == pytest.approx(radius, rel=0.2)
    assert len(centres) == pytest.approx(cells, rel=0.1) and not table["cable_length_um"].any()
    assert set(table["kind"]) == {"cell body"}
    assert (tmp_path / "r" / REPORT).read_text("utf-8").count("<title>Neuron") == len(centres)
