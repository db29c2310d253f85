"""Reading the pages, in Chromium and in Firefox."""

from itertools import combinations

import nibabel as nib
import numpy as np
import pytest
import xarray as xr
from selenium.webdriver import ActionChains, Keys

import cvdask
from cvdask.reporting import colours
from cvdask.reporting.index import Entry, write_index
from tests.browser import until
from tests.reporting.pages import AFFINE, FORMULA, SCRIPT, TR, events, run, series, table_of

NAMES = (SCRIPT, FORMULA)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    """Two conditions with awkward names, stored from back to front and from right to left."""
    folder = tmp_path_factory.mktemp("fitted")
    weak = series(NAMES, strength=0.7)
    return folder, run(folder, weak, NAMES, "ILP", model="cv-ssglmm", prior_active=0.2)


def pixels(page, figure):
    """A canvas as (across, up, colour), as the reader sees it."""
    width, height, values = page.run(
        """(c => [c.width, c.height,
            [...c.getContext('2d').getImageData(0, 0, c.width, c.height).data]])(arguments[0])""",
        *page.all(f"{figure} canvas"),
    )
    return np.reshape(values, (height, width, 4))[::-1, :, :3].swapaxes(0, 1)


def choose(page, name):
    page.click("#maps [data-condition]", name)
    until(lambda: name in page.text("#maps [data-condition][aria-pressed=true]"))


def coloured(page, layer):
    return np.ptp(pixels(page, f"[data-layer={layer}]"), axis=2) > 10


def has_colour(page, figure, colour):
    return (pixels(page, figure) == list(bytes.fromhex(colour[1:]))).all(axis=2)


def upright(maps, name, condition=SCRIPT):
    """A map with its axes to the right, the front and the top, by nibabel."""
    values = maps[name].sel(condition=condition).values.astype(float)
    image = nib.Nifti1Image(values, np.reshape(maps.attrs["affine"], (4, 4)))
    return nib.as_closest_canonical(image).get_fdata()


def test_every_plane_and_slice_shows_the_maps_with_the_left_on_the_left(page, fitted):
    folder, maps = fitted
    page.open(folder / "report.html")
    active = upright(maps, "active") > 0
    assert active[2:6, 2:5, 1:4].mean() > 0.9
    planes = {"Axial": (2, "LRAP"), "Coronal": (1, "LRSI"), "Sagittal": (0, "PASI")}
    for plane, (axis, letters) in planes.items():
        page.click("#planes button", plane)
        for number in (2, 5):
            page.slide("#maps input.slice", number)
            assert np.array_equal(coloured(page, "probability"), active.take(number, axis))
        place = f"{'xyz'[axis]} = {AFFINE[axis, 3] + 5 * AFFINE[axis, axis]:g} mm"
        assert page.text("#maps .paging output") == place.replace("-", "−")
        sides = "[data-layer=probability] .frame span"
        assert "".join(page.texts(sides)) == letters
        first, second = (page.find(sides, letter).rect for letter in letters[:2])
        assert first["x"] < second["x"]
        through = np.ptp(pixels(page, f"[data-through='{axis}']"), axis=2) > 10
        assert np.array_equal(through, active.any(axis))


def test_the_threshold_is_live_and_can_be_put_back(page, fitted):
    folder, maps = fitted
    page.open(folder / "report.html")
    page.slide("#maps input.slice", 2)
    probability, counts = upright(maps, "probability"), set()
    for threshold in (0.1, 0.4, 0.9999):
        page.slide("#threshold", threshold)
        above = probability > threshold
        counts.add(above.sum())
        assert page.text("#shown") == f"{above.sum():,} voxels"
        for layer in ("probability", "percent", "kind"):
            assert np.array_equal(coloured(page, layer), above[:, :, 2])
    assert len(counts) == 3
    page.click("button", "As fitted")
    assert page.text("#shown") == f"{upright(maps, 'active').sum():.0f} voxels"
    page.find("#threshold").send_keys(Keys.LEFT)
    assert page.find("#threshold-value").get_property("value") == "0.8721"


def test_a_click_reads_a_voxel_and_a_cluster_leads_to_its_peak(page, fitted):
    folder, maps = fitted
    page.open(folder / "report.html")
    page.click("#mosaic button:nth-child(3)")
    frame = page.find("[data-layer=percent] .frame")
    from_centre = frame.rect["width"] * (3.5 / 16 - 0.5), frame.rect["height"] * (0.5 - 4.5 / 14)
    ActionChains(page.driver).move_to_element_with_offset(frame, *from_centre).click().perform()
    assert "Voxel 5, 12, 9 at (−15.0, −6.0, −4.0) mm" in page.text("#readout")
    change = float(page.text("#readout").split("change ")[1].split("%")[0])
    assert change == pytest.approx(upright(maps, "percent_change")[3, 4, 2], abs=0.01)

    vein = table_of(folder).query("condition == @SCRIPT and cluster == 2").iloc[0]
    page.click(".clusters tr:nth-child(2) [data-voxel]")
    assert f"Voxel {vein.i}, {vein.j}, {vein.k} at" in page.text("#readout")
    assert has_colour(page, "[data-layer=kind]", colours.PHASE)[7:9, 10:13].all()


def test_the_magnitude_alone_misses_the_vein(page, fitted):
    page.open(fitted[0] / "report.html")
    page.slide("#phase input.slice", 1)
    assert coloured(page, "complex")[7:9, 10:13].all()
    assert not coloured(page, "alone")[7:9, 10:13].any()
    assert has_colour(page, "[data-layer=difference]", colours.PHASE)[7:9, 10:13].all()
    assert has_colour(page, "[data-layer=difference]", colours.UP)[2:6, 2:5].mean() > 0.9


def test_names_stay_text_and_choose_their_own_maps(page, fitted):
    folder, maps = fitted
    page.open(folder / "report.html")
    assert f"“{SCRIPT}” or “{FORMULA}”" in page.text("h1")
    assert f"“{SCRIPT}” and “{FORMULA}”" in page.text("#methods-text")
    assert page.texts("svg .lane") == list(NAMES)
    assert len(page.all("script")) == 2
    choose(page, FORMULA)
    assert FORMULA in page.text("#clusters h3")
    page.slide("#maps input.slice", 4)
    assert np.array_equal(coloured(page, "percent"), upright(maps, "active", FORMULA)[:, :, 4])
    assert has_colour(page, "[data-layer=kind]", colours.DOWN)[10:13, 9:12].mean() > 0.8
    assert set(table_of(folder).condition) == {SCRIPT, "'=1+1"}


def test_the_cluster_table_sorts_by_number(page, fitted):
    page.open(fitted[0] / "report.html")
    changes = table_of(fitted[0]).query("condition == @SCRIPT").set_index("cluster").percent_change
    assert len(changes) > 1
    for rising in (True, False):
        page.click(".clusters th button", "Peak change")
        shown = [int(text.split()[0]) for text in page.texts(".clusters td:first-child")]
        assert shown == changes.sort_values(ascending=rising).index.tolist()


def test_the_keyboard_moves_the_cursor(page, fitted):
    page.open(fitted[0] / "report.html")

    def place():
        numbers = page.text("#readout").split("(")[1].split(")")[0].replace("−", "-")
        return np.array(numbers.split(", "), dtype=float)

    steps = {Keys.RIGHT: (3, 0, 0), Keys.UP: (0, 3, 0), Keys.PAGE_UP: (0, 0, 4)}
    steps |= {Keys.LEFT: (-3, 0, 0), Keys.DOWN: (0, -3, 0), Keys.PAGE_DOWN: (0, 0, -4)}
    frame = page.find("[data-layer=percent] .frame")
    for key, step in steps.items():
        before = place()
        frame.send_keys(key)
        assert tuple(place() - before) == step


def test_a_threshold_can_be_typed(page, fitted):
    folder, maps = fitted
    page.open(folder / "report.html")
    field = page.find("#threshold-value")
    for typed, taken in (("0.25", 0.25), ("0", 0.05), ("7", 0.9999)):
        field.send_keys(Keys.CONTROL, "a")
        field.send_keys(typed, Keys.ENTER)
        assert float(field.get_property("value")) == taken
        assert page.text("#shown") == f"{(upright(maps, 'probability') > taken).sum():,} voxels"


def test_the_cursor_stays_put_when_the_condition_changes(page, fitted):
    page.open(fitted[0] / "report.html")
    before = page.text("#readout").split("·")
    choose(page, FORMULA)
    after = page.text("#readout").split("·")
    assert after[0] == before[0]
    assert after[1] != before[1]


def test_copy_copies_and_says_so(page, fitted):
    page.open(fitted[0] / "report.html")
    page.click("[data-copy=command]")
    assert page.text("[data-copy=command]") == "Copied"
    field = page.run("document.body.appendChild(document.createElement('textarea'))")
    field.send_keys(Keys.CONTROL, "v")
    assert field.get_property("value").strip() == page.find("#command").get_property("textContent")


@pytest.fixture(params=["report", "index", "group"])
def any_page(request, fitted, batch):
    (group,) = batch[0].glob("group/*report.html")
    pages = {"report": fitted[0] / "report.html", "index": batch[0] / "index.html", "group": group}
    return pages[request.param]


def test_pages_fit_a_phone_and_their_charts_can_be_read(page, any_page):
    page.resize(390)
    page.open(any_page)
    assert page.fits()
    charts = page.run(
        """[...document.querySelectorAll('figure > svg')].map((chart) =>
            [...chart.querySelectorAll('text')].filter((text) => text.checkVisibility())
            .map((text) => text.getBoundingClientRect().toJSON()).filter((box) => box.width))"""
    )
    assert any(charts) or "group" in any_page.parts
    for labels in charts:
        assert all(a["height"] >= 11 and a["left"] >= 0 and a["right"] <= 390 for a in labels)
        for a, b in combinations(labels, 2):
            across = min(a["right"], b["right"]) - max(a["left"], b["left"])
            assert across <= 0 or abs(a["top"] - b["top"]) >= 11


@pytest.mark.parametrize("dark", [False, True], ids=["light", "dark"])
def test_text_stands_out_in_either_colour_scheme(page, any_page, dark):
    page.darken(dark)
    page.open(any_page)
    ground, least = page.contrast()
    assert (ground < 0.05) if dark else (ground > 0.9)
    assert least >= 4.5


def test_no_column_is_lost_on_paper(page, any_page, tmp_path):
    page.open(any_page)
    words = page.printed(tmp_path / "page.pdf").replace(" ", "")
    rows = page.run("[...document.querySelectorAll('tbody tr')].map((row) => row.textContent)")
    assert rows
    for row in rows:
        assert "".join(row.replace("show", "").split()) in words


def test_every_conditions_maps_are_printed(page, fitted, tmp_path):
    folder, maps = fitted
    page.open(folder / "report.html")
    until(lambda: len(page.all(".sheet")) == 2)
    words = page.printed(tmp_path / "page.pdf")
    assert words.count("Change in magnitude (%)") == 2
    assert all(f"Maps of {name}" in words for name in NAMES)
    axial = page.run("document.querySelector('[data-sheet=\"1\"] .through figure:last-of-type')")
    page.run("arguments[0].id = 'axial'", axial)
    seen = np.ptp(pixels(page, "#axial"), axis=2) > 10
    assert np.array_equal(seen, upright(maps, "active", FORMULA).any(axis=2))


def test_one_slice_with_nothing_active_has_no_slider_to_page(page, tmp_path):
    run(tmp_path, np.abs(series(strength=0)[:, :, :1]))
    page.open(tmp_path / "report.html")
    assert page.text("h1") == "No voxel responded."
    assert not page.texts("input.slice, #planes, #mosaic *")
    assert not coloured(page, "probability").any()
    assert coloured(page, "tsnr").all()


def test_a_slab_under_fdr_opens_at_the_cut_that_was_fitted(page, tmp_path):
    maps = run(tmp_path, series(strength=0.3)[:, :, :3], fdr=0.05)
    page.open(tmp_path / "report.html")
    assert len(page.all("#mosaic button")) == 3
    page.slide("#threshold", page.find("#threshold").get_property("value"))
    assert page.find("#reset").is_enabled()
    assert page.text("#shown") == f"{maps.active.values.sum()} voxels"


def test_an_image_without_orientation_claims_no_sides(page, tmp_path):
    cvdask.run(tmp_path, complex=nib.Nifti1Image(series(), None), events=events(), tr=TR)
    page.open(tmp_path / "report.html")
    assert "left and right are unknown" in page.text("#maps")
    assert page.texts("#maps .west")[0] == "?"
    assert "mm" not in page.text("#readout")


@pytest.fixture(scope="module")
def batch(tmp_path_factory):
    """Three subjects and their group. A fourth has failed."""
    bids, out = tmp_path_factory.mktemp("bids"), tmp_path_factory.mktemp("out")
    for number in range(1, 5):
        stem = bids / f"sub-{number}" / "func" / f"sub-{number}_task-tap_space-MNI305"
        stem.parent.mkdir(parents=True)
        image = nib.Nifti1Image(np.abs(series(NAMES, seed=number)), AFFINE)
        image.to_filename(f"{stem}_bold.nii")
        if number != 2:
            table = stem.with_name(f"sub-{number}_task-tap_events.tsv")
            events(NAMES).to_csv(table, sep="\t", index=False)
    quick = {"tr": TR, "motion_correction": False}
    with pytest.raises(RuntimeError, match="sub-2"):
        cvdask.fit_bids(bids, out, **quick)
    (store,) = cvdask.fit_bids(bids, out, level="group")
    return out, store


def test_the_index_and_the_reports_lead_to_each_other(page, batch):
    out, store = batch
    page.open(out / "index.html")
    assert page.text("h1") == "3 of 4 fits finished; 1 failed."
    assert "sub-2" in page.text("#failures")
    page.follow("#all a", "sub-3")
    assert "sub-3" in page.text(".lede")
    page.follow("nav a", "Index")
    page.follow(".group a")
    assert "group of 3 subjects" in page.text(".lede")
    assert "sub-2_task-tap_space-MNI305 is left out" in page.text("#verdict")
    choose(page, SCRIPT)
    page.slide("#maps input.slice", 2)
    active = xr.open_zarr(store).active.sel(condition=SCRIPT).values[:, :, 2]
    assert active[2:6, 2:5].all()
    assert np.array_equal(coloured(page, "probability"), active)


def test_the_index_keeps_text_as_text_and_sorts_by_number(page, tmp_path):
    summary = {"voxels": 9, "motion": None, "censored": 0, "unconverged": 0, "null_check": None}
    summary |= {"active": {SCRIPT: 1}, "warnings": [SCRIPT], "unchecked": [SCRIPT]}
    entries = [
        Entry(SCRIPT, "failed", error=SCRIPT),
        Entry(FORMULA, "done", link="javascript:alert(1)", summary=summary | {"tsnr": 100}),
        Entry("sub-3", "done", summary=summary | {"tsnr": 20}),
    ]
    write_index(tmp_path / "index.html", entries)
    page.open(tmp_path / "index.html")
    assert page.texts("#failures li > :not(.mark)") == [SCRIPT, SCRIPT]
    assert page.texts("#warnings li > span:not(.mark)") == [SCRIPT, SCRIPT]
    assert len(page.all("script")) == 1
    assert page.find("#all a").get_property("protocol") == "file:"
    for order in (["sub-3", FORMULA, SCRIPT], [FORMULA, "sub-3", SCRIPT]):
        page.click("th button", "Temporal SNR")
        assert page.texts("#all td.name") == order
    page.driver.refresh()
    assert page.texts("#all td.name") == order


def test_keys_and_fingers_do_what_the_page_says(page, fitted):
    page.open(fitted[0] / "report.html")
    page.click(".clusters [data-voxel]")
    before, top = page.text("#readout"), page.run("scrollY")
    ActionChains(page.driver).send_keys(Keys.DOWN).perform()
    assert (page.text("#readout") != before, page.run("scrollY")) == (True, top)

    box = page.find("#threshold-value")
    page.slide("#threshold", 0.7)
    box.send_keys(Keys.DOWN)
    assert page.find("#threshold").get_property("value") == "0.69"

    before, frame = page.text("#readout"), page.find("[data-layer=percent] .frame")
    touch = """arguments[0].dispatchEvent(new PointerEvent(arguments[1], {pointerType: "touch",
        buttons: 1, clientX: arguments[0].getBoundingClientRect().left + 5}))"""
    for event in ("pointerdown", "pointermove", "pointercancel"):  # As when a swipe scrolls.
        page.run(touch, frame, event)
    assert page.text("#readout") == before
    page.run(touch, frame, "pointerup")
    assert page.text("#readout") != before
