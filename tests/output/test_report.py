import base64
import io
import shutil
from pathlib import Path

import numpy as np
import pytest
from fake_result import bars, labels, paint_result, without_doubts  # noqa: F401
from PIL import Image

from bbseg import open_result
from bbseg.cli.report import report as rebuild
from bbseg.light import projections
from bbseg.output.report import overlays, page, pictures
from bbseg.store.layout import IMAGE, REPORT, SUPERVOXELS
from bbseg.store.ome import neuron_colours
from bbseg.trees.stage import skeletonise
from bbseg.workers.runner import Runner

pytestmark = pytest.mark.usefixtures("without_doubts")
OFFLINE = ["--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
OFFLINE += ["--disable-background-networking", "--disable-component-update"]


@pytest.fixture(scope="module")
def browser():
    chromium = shutil.which("chromium") or pytest.skip("Chromium is not installed")
    with pytest.importorskip("playwright.sync_api").sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=OFFLINE)
        yield browser
        browser.close()


@pytest.fixture
def show(browser):
    """Rebuilds and opens a report, which must raise no error and ask for no other file."""
    page, faults = browser.new_page(offline=True), []
    page.on("pageerror", lambda error: faults.append(error))
    page.on("console", lambda message: faults.append(message.text))
    page.on("request", lambda r: r.url.endswith(REPORT) or faults.append(r.url))

    def show(store):
        rebuild(store.root.url)
        page.goto(Path(store.root.url, REPORT).as_uri())
        return page

    yield show
    page.close()
    assert not faults


def decoded(url):
    return np.array(Image.open(io.BytesIO(base64.b64decode(url.split(",")[1]))))


def test_views_are_in_true_proportions_and_the_table_sorts(show, tmp_path):
    page = show(bars(tmp_path / "r", voxel_size_um=(4.0, 1.0, 0.5)))
    assert page.locator("figcaption").all_inner_texts() == ["Raw", "Denoised", "Neurons"]
    z, x, y = (page.locator(f".view-{view}").first.bounding_box() for view in "zxy")
    sides = [z["width"], z["height"], x["width"], x["height"], y["width"], y["height"]]
    assert np.divide(sides, z["width"] / 80) == pytest.approx([80, 64, 48, 64, 80, 48], rel=0.01)
    assert page.locator(".bar").first.inner_text() == "20 µm"
    assert page.locator(".bar").first.bounding_box()["width"] == pytest.approx(
        z["width"] / 4, abs=1
    )
    for expected in (["2", "3", "1"], ["1", "3", "2"]):
        page.get_by_role("button", name="Volume").click()
        assert page.locator("#neurons td:first-child").all_inner_texts() == expected


def test_names_stay_text(show, tmp_path):
    names = ("<script>throw 1</script>", '"><img src=x>', "{{ 7 * 7 }}")
    page = show(bars(tmp_path / "<b id=x> it's $HOME", names=names))
    assert page.locator("h1").inner_text() == "<b id=x> it's $HOME"
    assert page.locator(".channel").all_inner_texts() == list(names)
    assert page.locator("script").count() == 1 and page.locator("b").count() == 0


def test_500_neurons_in_18_channels_fit_the_page(show, tmp_path):
    supervoxels = np.kron(np.arange(1, 501).reshape(1, 20, 25), np.pad(np.ones((2, 3, 3)), 1))
    store = paint_result(
        tmp_path / "r", supervoxels, names=tuple("abcdefghijklmnopqr"), block=(4, 64, 128)
    )
    page = show(store)
    for marks in ("#panels .panel", "#neurons tbody tr", "svg a"):
        assert page.locator(marks).count() == 500
    assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
    page.locator("#neurons a", has_text="432").click()
    assert 0 <= page.locator("#neuron-432").bounding_box()["y"] < page.viewport_size["height"]
    assert len(store.root.read_bytes(REPORT)) < 2e6


def test_a_blank_channel_gives_a_page_too(show, tmp_path):
    image = np.full((1, 1, 8, 8), np.nan, np.float32)
    page = show(paint_result(tmp_path / "r", np.zeros((1, 8, 8)), image=image))
    assert page.locator("#summary").inner_text().startswith("0 neurons")
    assert "is constant" in page.locator("#warnings").inner_text()


def test_only_the_surest_neurons_are_listed_when_there_are_too_many(show, tmp_path, monkeypatch):
    monkeypatch.setattr(page, "MOST_NEURONS", 2)
    shown = show(bars(tmp_path / "r", names=("grey",)))
    assert "This page shows 2" in shown.locator("#summary").inner_text()
    assert [text[0] for text in shown.locator("#panels .panel").all_inner_texts()] == ["3", "2"]


def drawn_of(store, shown):
    return pictures.draw(store, *pictures.reduced(Runner(), store, np.array(shown)))


def test_pictures_show_the_labels_and_each_neuron_alone(tmp_path):
    store = bars(tmp_path / "r", (0, 1, 1, 2, 0, 3), firsts=(0, 1, 4))
    truth, (overviews, panels) = labels(store), drawn_of(store, [1, 2, 3])
    drawn = overviews["Neurons"]
    np.testing.assert_array_equal(decoded(drawn["z"]).reshape(-1, 3), neuron_colours(truth.max(0)))
    np.testing.assert_array_equal(decoded(drawn["y"]).any(-1), truth.any(1))
    np.testing.assert_array_equal(decoded(drawn["x"]).any(-1), truth.any(2).T)
    for number, panel in panels.items():
        lit, own = np.argwhere(decoded(panel.url).any(-1)), np.argwhere((truth == number).any(0))
        np.testing.assert_array_equal(lit - lit.min(axis=0), own - own.min(axis=0))
        assert panel.side_um < np.ptp(own, axis=0).max() + 10


def test_each_tree_lies_over_its_light(tmp_path):
    store = bars(tmp_path / "r", voxel_size_um=(2.0, 0.5, 0.5), origin_um=(8.0, 30.0, 70.0))
    panels = drawn_of(store, [1, 2]).panels
    for neuron, tree in skeletonise(Runner(), store, np.array([1, 2])):
        light = decoded(panels[neuron].url).any(-1)
        drawn = decoded(overlays.overlay(tree, panels[neuron], store.geometry.origin_um))
        under = light[*(np.argwhere(drawn) * len(light) // len(drawn)).T]
        assert under.mean() > 0.9 and np.ptp(np.argwhere(drawn), axis=0).max() > 0.8 * len(drawn)


def test_the_trees_can_be_hidden(show, tmp_path):
    page = show(bars(tmp_path / "r"))
    style = "name => getComputedStyle(document.querySelector('#neuron-1'), '::before')[name]"
    assert decoded(page.evaluate(style, "backgroundImage").rstrip('")')).any()
    assert page.evaluate(style, "display") != "none"
    page.get_by_label("Show the trees").uncheck()
    assert page.evaluate(style, "display") == "none"


def test_a_large_result_shows_the_rest_of_its_trees_once_they_are_traced(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "TRACED_VOXELS", 1000)
    monkeypatch.setattr(page, "SAMPLED", 1)
    store = bars(tmp_path / "r")
    rebuild(store.root.url)
    text = store.root.read_bytes(REPORT).decode()
    assert "Not traced yet: 1." in text and ".n1::before" not in text and ".n3::before" in text
    open_result(store.root.url).skeletons()
    rebuild(store.root.url)
    assert ".n1::before" in store.root.read_bytes(REPORT).decode()


def test_a_large_result_has_only_a_sample_traced(tmp_path, monkeypatch):
    monkeypatch.setattr(page, "TRACED_VOXELS", 1000)
    store = bars(tmp_path / "r")
    rebuild(store.root.url)
    assert "Not traced yet: 2." in store.root.read_bytes(REPORT).decode()


def test_reduced_projections_do_not_depend_on_the_blocks(tmp_path, monkeypatch):
    monkeypatch.setattr(projections, "MOST_PIXELS", 16)
    rng = np.random.default_rng(0)
    image = rng.normal(100, 80, (2, 20, 41, 50)).astype(np.float32)
    image[rng.random(image.shape) < 0.1] = np.nan
    supervoxels = rng.integers(0, 3, image.shape[1:])
    whole, blocked = (
        drawn_of(paint_result(tmp_path / str(b), supervoxels, image=image, block=b), [1])
        for b in ((20, 41, 50), (11, 16, 25))
    )
    raw = decoded(whole.overviews["Raw"]["z"])
    assert raw.shape == (14, 13, 3) and raw.std() > 20
    assert whole == blocked


def test_a_rebuild_needs_no_voxels_for_its_overviews(tmp_path):
    store = bars(tmp_path / "r")
    rebuild(store.root.url)
    before = store.root.read_bytes(REPORT)
    for name in (REPORT, IMAGE, SUPERVOXELS):
        store.root.remove(name)
    page.build(Runner(), store)  # the command would refuse a result that is not whole
    assert store.root.read_bytes(REPORT) == before
