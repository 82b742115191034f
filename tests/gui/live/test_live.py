import numpy as np
import pytest
from qtpy.QtCore import Qt
from scipy import ndimage

from csa_scope.gui.widgets.scan_view import Rectangle
from gui_support import LEFT, hurried
from support import STEADY, record_outputs

QUIET = STEADY | {"bleaching_per_s": 0}


def look(user, **expected):
    """Wait for a whole frame of the field with these properties."""
    view = user.window.live.view

    def arrived():
        found = view.shown and {key: getattr(view.shown, key) for key in expected}
        same = found is not None and all(
            found[k] == pytest.approx(v, abs=0.2) for k, v in expected.items()
        )
        return same and np.isfinite(view.image).all()

    user.until(arrived)
    return view.image


@pytest.fixture
def looking(start):
    user = start(hurried(simulation=QUIET))
    user.window.live.controls.pixels.put(128)
    user.type(user.window.live.controls.power, 15)
    user.type(user.window.live.controls.zoom, 30)
    user.click(user.window.focus)
    look(user, width=10)
    return user


def test_steering_the_scan_with_the_mouse(looking):
    user, page = looking, looking.window.live
    view = page.view
    user.until(lambda: user.window.beam.power.text().startswith("15 mW"))
    assert view.scale_text.toPlainText() == "2 µm"
    user.drag(view, (0, 0), (2, -1))
    look(user, centre=(-2, 1))
    user.type(page.controls.rotation, 90)
    look(user, rotation_deg=90)
    user.click(page.tools["region"])
    user.drag(view, (0, -1), (4, 1))  # the scan's x now runs along the mirrors' y
    image = look(user, centre=(-2, 3), width=4, height=2)
    assert image.shape == (64, 128)

    shown = view.shown
    y, x = np.meshgrid(
        *((np.arange(n) - (n - 1) / 2) * view.step for n in image.shape), indexing="ij"
    )
    truth = user.bench.truth(*shown.to_field(x, y), view.step, 0)
    truth = ndimage.gaussian_filter(truth, 0.21 / view.step)  # the focus is 0.5 µm wide
    ways = (image, image[::-1], image[:, ::-1], image[::-1, ::-1])
    as_shown, *mirrored = (np.corrcoef(truth.ravel(), way.ravel())[0, 1] for way in ways)
    assert as_shown > max(0.8, *mirrored)
    user.until(lambda: user.window.acquire.form.plan().scan.offset_um == shown.centre)

    user.qtbot.wait(20)
    user.qtbot.mouseMove(view.canvas.viewport(), user.point(view, 1, 0))
    pointed_um = float(page.read_out.pointed.text().split()[1])
    assert pointed_um == pytest.approx(shown.centre[0], abs=0.05)
    user.click(user.window.focus)
    user.wait_idle()
    user.assert_dark()


def test_a_click_parks_briefly_on_that_spot(looking):
    user, page = looking, looking.window.live
    user.click(user.window.beam.stop)
    user.wait_idle()
    played, before_mj = record_outputs(user.bench), user.bench.dose_mj
    user.click(page.tools["park"])
    user.qtbot.mouseClick(page.view.canvas.viewport(), LEFT, pos=user.point(page.view, 3, -2))
    user.until(lambda: "Parked at" in user.log)
    volts = np.hstack(played)
    lit_um = 40 * volts[:2, volts[2] > 0]
    assert np.abs(lit_um - [[3], [-2]]).max() < 0.05
    assert user.bench.dose_mj - before_mj == pytest.approx(15 * 0.02, rel=0.03)
    user.assert_dark()
    user.type(page.exposure, 500)
    user.qtbot.wait(10)
    page.view.spot_chosen.emit(0, 0)
    user.until(lambda: "at most 0.1 s" in user.message)
    assert user.bench.dose_mj - before_mj < 0.31


def test_the_stage_moves_between_frames_and_the_view_goes_on(looking):
    user, stage = looking, looking.window.live.stage
    for key in ((0, 1), (0, 1), (1, -1), (2, 1)):
        user.click(stage.buttons[key])
    user.until(lambda: [place.text() for place in stage.places] == ["10", "-5", "0.5"])
    assert user.bench._stage_um == pytest.approx([10, -5])
    assert user.window.focus.isChecked()
    user.wait_lit()
    user.type(stage.places[2], 5000)
    user.wait_idle()
    assert "To protect the objective" in user.message
    user.assert_dark()


@pytest.mark.parametrize(
    ("name", "text", "phrase"),
    [
        ("power", "600", "at most 60 mW"),
        ("dwell", "0.1", "shorter than one sample"),
        ("x_um", "900", "galvo_v"),
    ],
)
def test_a_setting_past_a_limit_ends_the_scan_and_is_explained_beside_its_field(
    looking, name, text, phrase
):
    field = getattr(looking.window.live.controls, name)
    looking.type(field, text)
    looking.until(lambda: phrase in field.note.text() and field.note.isVisible())
    looking.wait_idle()
    looking.assert_dark()
    assert field.text() == text


def test_channels_contrast_and_clipped_pixels(start):
    tube = {"polarity": "negative", "range_v": 2.0, "bandwidth_hz": 250e3}
    rig = hurried(
        detectors=[tube | {"name": "<b>%p"}, tube | {"name": "Red"}],
        simulation=QUIET | {"pmt_v_per_mhz": 0.03},
    )
    user = start(rig)
    page = user.window.live
    page.controls.pixels.put(128)
    user.type(page.controls.power, 34)
    user.click(user.window.focus)
    look(user)
    user.click(user.window.beam.stop)
    user.wait_idle()
    picture = user.window.rig.scope.picture()
    user.until(lambda: np.array_equal(page.view.image, picture.light[0]))
    assert 0 < picture.clipped[0].mean() < 0.2
    assert np.array_equal(page.view.marks.image, picture.clipped[0])
    assert user.window.beam.level.text().replace("\u200b", "").startswith("<b>%p")
    user.qtbot.keyClick(page.contrast.channel, Qt.Key.Key_Down)
    assert np.array_equal(page.view.image, picture.light[1])
    user.click(page.contrast.merge)
    assert np.array_equal(page.view.layers[1].image, picture.light[0])
    assert page.view.key.toPlainText() == "Green: detector <b>%p\nMagenta: detector Red"
    y, x = np.unravel_index(np.argmax(picture.light[1] * ~picture.clipped[1]), (128, 128))
    place = user.point(page.view, *page.view.from_pixels(y, x))
    assert min(page.view.canvas.grab().toImage().pixelColor(place).getRgb()) > 100  # both add up
    page.contrast.window_of_levels.setRegion((0.1, 0.3))
    assert not page.contrast.automatic.isChecked()
    assert list(page.view.item.getLevels()) == pytest.approx([0.1, 0.3])
    user.assert_dark()


def test_a_region_maps_both_ways():
    region = Rectangle((3, 4), 2, 1, 90)
    assert region.to_field(1, 0) == pytest.approx((3, 5))
    assert region.from_field(3, 5) == pytest.approx((1, 0))
