"""The exported web page, in Chromium with its network connection turned off."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

import snntorchlite as snn
from tests.recordings import save_rows, waves

pytestmark = pytest.mark.toolchains

PHONE = {"viewport": {"width": 360, "height": 740}, "has_touch": True, "is_mobile": True}
# Strokes through points of the unit square, in which y grows downwards.
DIGITS = {
    "1": [[(0.52, 0.15), (0.48, 0.85)]],
    "4": [[(0.35, 0.15), (0.25, 0.55), (0.75, 0.55)], [(0.65, 0.15), (0.62, 0.9)]],
    "7": [[(0.1, 0.1), (0.4, 0.1), (0.2, 0.45)]],  # small, and in a corner
}


@pytest.fixture
def open_page():
    from playwright.sync_api import sync_playwright

    problems = []

    def open_file(path, **device):
        page = browser.new_context(offline=True, **device).new_page()
        page.on("pageerror", problems.append)
        page.on(
            "request", lambda request: request.url.startswith("http") and problems.append(request)
        )
        page.goto(Path(path).resolve().as_uri())
        page.wait_for_selector("body[data-state]")
        return page

    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        yield open_file
    assert not problems


def answer(page):
    page.wait_for_selector("body[data-state=finished]")
    return page.text_content("#answer")


def open_input(page, path):
    page.evaluate("delete document.body.dataset.state")
    page.set_input_files("#file", path)


def on_pad(page, stroke):
    box = page.locator("#pad").bounding_box()
    return [
        {"x": box["x"] + x * box["width"], "y": box["y"] + y * box["height"]} for x, y in stroke
    ]


def draw_with_mouse(page, stroke):
    first, *others = on_pad(page, stroke)
    page.mouse.move(**first)
    page.mouse.down()
    for point in others:
        page.mouse.move(**point, steps=5)
    page.mouse.up()


def draw_with_finger(page, stroke):
    first, *others = on_pad(page, stroke)
    events = [("touchStart", [first]), *(("touchMove", [point]) for point in others)]
    browser_tools = page.context.new_cdp_session(page)
    for kind, points in [*events, ("touchEnd", [])]:
        browser_tools.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    page.wait_for_selector("body[data-state=running]")


def count_painted(page, selector):
    return page.eval_on_selector_all(
        selector,
        """canvases => canvases.filter(canvas => canvas.getContext("2d")
            .getImageData(0, 0, canvas.width, canvas.height).data
            .some((value, i) => i % 4 === 3 && value)).length""",
    )


def test_digits_are_drawn_with_a_mouse_and_with_a_finger(run, open_page):
    run("export", "mnist", "--to", "web", "--out", "page.html")
    for device, draw in (({}, draw_with_mouse), (PHONE, draw_with_finger)):
        page = open_page("page.html", **device)
        assert page.locator(".maps canvas").count() == 12
        assert page.evaluate("document.documentElement.scrollWidth") <= page.viewport_size["width"]
        for digit, strokes in DIGITS.items():
            for stroke in strokes:
                draw(page, stroke)
            assert answer(page) == digit
            assert count_painted(page, ".maps canvas") > 6
            assert count_painted(page, "#classes canvas") >= 1
            page.click("#clear")
            assert count_painted(page, "canvas") == 0


def test_a_series_model_reads_csv_files_and_its_names_stay_text(run, open_page):
    names = ["<img src=x onerror=alert(1)>", 'Straße "漢" &amp; <!--']
    x, y = waves(42, channels=2)
    for number, (item, label) in enumerate(zip(x, y, strict=True)):
        save_rows(Path("own", names[label], f"{number}.csv"), item, ["</script><b>", "y"])
    assert not run("train", "series", "--data", "own", "--set", "neurons=120", "--out", "<i>").code
    assert not run("export", "<i>", "--to", "web", "--out", "page.html").code

    page = open_page("page.html", **PHONE)
    assert answer(page) in names  # the first example plays by itself
    assert page.locator("#classes span").all_text_contents() == names
    assert page.locator("img, b, i").count() == 0
    for number in (0, 1):
        save_rows(
            Path(f"{number}.csv"),
            np.c_[x[number, :, ::-1], np.arange(40)],
            ["y", "</script><b>", "t"],
        )
        open_input(page, f"{number}.csv")
        assert answer(page) == names[y[number]]
    save_rows(Path("other.csv"), x[0], ["</script><b>", "z"])
    open_input(page, "other.csv")
    assert "it has no column y" in page.wait_for_selector("#problem:not(:empty)").text_content()


def test_an_integer_model_shows_its_spikes_too(run, open_page):
    run("export", "mnist", "--to", "web", "--out", "page.html", "--integer", "--bits", "4")
    page = open_page("page.html")
    draw_with_mouse(page, *DIGITS["7"])
    assert answer(page) == "7"
    assert count_painted(page, ".maps canvas") > 6


def test_a_recording_is_labelled(run, open_page):
    sound, rate = snn.speech_sample()
    soundfile.write("word.wav", sound.numpy(), rate)
    run("export", "speech", "--to", "web", "--out", "page.html")
    page = open_page("page.html")
    open_input(page, "word.wav")
    (result,) = json.loads(run("predict", "speech", "word.wav", "--json").out)
    assert answer(page) == str(result["label"])


def test_a_picture_is_labelled(run, open_page):
    trousers = np.zeros((28, 28), np.uint8)
    trousers[:8, 9:19] = trousers[8:, 9:13] = trousers[8:, 15:19] = 200
    Image.fromarray(trousers).save("trousers.png")
    run("export", "fashion", "--to", "web", "--out", "page.html")
    page = open_page("page.html")
    open_input(page, "trousers.png")
    assert answer(page).lower().startswith("trouser")
