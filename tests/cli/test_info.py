import numpy as np
import pytest
from stack_files import STACK, ZCYX, write_imagej, write_ome_zarr

from bbseg.cli import main
from bbseg.cli.input_options import InputFlags
from bbseg.errors import BbsegError


@pytest.fixture
def info(capsys):
    def run(*arguments):
        main(["info", *map(str, arguments)])
        return " ".join(capsys.readouterr().out.split())

    return run


def test_a_stack_is_described_as_the_flags_select_it(tmp_path, info):
    text = info(write_ome_zarr(tmp_path / "a.zarr"), "--channels", "RFP,0", "--roi", "2:9,:,:30")
    for fact in (
        "axes CZYX (3 × 17 × 37 × 41)",
        "shape 2 × 7 × 37 × 30",
        "type uint16",
        "voxel size 2 × 0.5 × 0.5 µm",
        "channels 2: RFP; 0: CFP",
        "origin 14, 0, 0",
    ):
        assert fact in text


def test_time_points_are_described_and_checked_rather_than_refused(tmp_path, info):
    text = info(write_imagej(tmp_path / "a.tif", np.stack([ZCYX] * 2), "TZCYX"), "--check")
    for fact in (
        "time points 2",
        "--time",
        "signal-to-noise",
        "'channel 0' shows nothing above its noise",
    ):
        assert fact in text


def test_ambiguous_axes_are_described_rather_than_refused(tmp_path, info):
    np.save(tmp_path / "a.npy", STACK[:, :5])
    text = info(tmp_path / "a.npy")
    assert "shape 3 × 5 × 37 × 41" in text
    assert "--axes CZYX" in text


@pytest.mark.parametrize("roi", ["1:2,3:4", "1,2,3", "-1:2,:,:", "a:b,:,:", "1:2:3,:,:"])
def test_a_malformed_region_shows_the_right_form(roi):
    with pytest.raises(BbsegError, match="Z0:Z1,Y0:Y1,X0:X1"):
        InputFlags(roi=roi).values()
