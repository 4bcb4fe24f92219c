"""The manual's way from a stack to a Sholl plot, on a simulated cell."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest
import tifffile

import bbseg
from bbseg.cli import main
from bbseg.read.text.swc import DENDRITE, Tree, write_swc
from bbseg.simulation.memory import simulate
from bbseg.simulation.settings import Microscope, Simulation

MANUAL = Path(__file__).parents[2] / "docs" / "results.md"
CENTRE_UM, SOMA_UM, FORK_UM, TIP_UM = np.array([12.0, 32.0, 32.0]), 5.0, 15.0, 27.0


def cell():
    """A soma with three stems, each of which forks once."""
    points, parents = [CENTRE_UM], [-1]
    for angle in (0.3, 2.4, 4.5):
        for reach_um, turn in ((SOMA_UM / 4, 0), (FORK_UM, 0), (TIP_UM, -0.35), (TIP_UM, 0.35)):
            way = np.array([0, np.sin(angle + turn), np.cos(angle + turn)])
            points.append(CENTRE_UM + reach_um * way)
        parents += [0, *len(parents) + np.array([0, 1, 1])]
    return Tree(np.array(points), np.array([SOMA_UM, *[0.6] * 12]), np.array(parents))


def test_the_manual_leads_from_a_stack_to_a_sholl_plot(tmp_path, monkeypatch):
    import morphio
    import navis
    import neurom

    settings = Simulation(
        channels=2, shape=(32, 128, 128), voxel_size_um=(0.75, 0.5, 0.5), microscope=Microscope()
    )
    image = simulate(settings, [cell()], [(0.8, 0.4)]).image.swapaxes(0, 1)
    monkeypatch.chdir(tmp_path)
    metadata = {"axes": "ZCYX", "unit": "um", "spacing": 0.75}
    tifffile.imwrite("stack.tif", image, imagej=True, resolution=(2, 2), metadata=metadata)
    section = MANUAL.read_text(encoding="utf-8").split("## From a stack to a Sholl plot")[1]
    commands, script = re.findall(r"```\w+\n(.*?)```", section, re.DOTALL)[:2]
    for line in commands.splitlines():
        words = shlex.split(line)[1:]
        main([*words, "--workers", "1"] if words[0] == "segment" else words)
    exec(script, names := {})

    assert Path("sholl.png").exists()
    crossings = dict(zip(names["radii_um"], names["crossings"], strict=True))
    assert [crossings[radius] for radius in (10, 20, 30)] == [3, 6, 0]
    row = {name: column[0] for name, column in bbseg.open_result("out.ome.zarr").table().items()}
    assert [row[f"soma_{axis}_um"] for axis in "zyx"] == pytest.approx(CENTRE_UM, abs=0.5)
    assert row["soma_radius_um"] == pytest.approx(SOMA_UM, rel=0.15)
    assert (row["pieces"], row["branch_points"], row["tips"]) == (1, 3, 6)
    assert row["longest_path_um"] == pytest.approx(FORK_UM - SOMA_UM + 13.9, abs=2)

    path, warnings = "skeletons/neuron_1.swc", morphio.WarningHandlerCollector()
    soma = morphio.Morphology(path, warning_handler=warnings).soma
    assert soma.type == morphio.SomaType.SOMA_NEUROMORPHO_THREE_POINT_CYLINDERS
    assert not warnings.get_all()
    assert neurom.get("total_length", names["cell"]) == pytest.approx(row["cable_length_um"], 1e-3)
    skeleton = navis.read_swc(path)
    assert skeleton.soma == 1 and skeleton.n_trees == 1
    shells = navis.sholl_analysis(skeleton, [10, 20, 30], center="soma")
    assert shells["branch_points"].tolist() == [0, 3, 0]
    assert shells["cable_length"][30] == pytest.approx(6 * 7.5, rel=0.15)


def test_morphio_accepts_a_soma_wherever_it_lies(tmp_path):
    import morphio

    for *centre, radius in np.random.default_rng(0).uniform(1, (900, 900, 900, 20), (20, 4)):
        points = centre + np.outer([0, 1, 2], [0, 0, radius])
        tree = Tree(points, np.array([radius, 1, 1]), np.array([-1, 0, 1]))
        write_swc(tmp_path / "a.swc", tree, kind=DENDRITE, soma=True)
        warnings = morphio.WarningHandlerCollector()
        soma = morphio.Morphology(tmp_path / "a.swc", warning_handler=warnings).soma
        assert not warnings.get_all() and soma.center[::-1] == pytest.approx(centre, abs=0.04)
