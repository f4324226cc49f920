import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageChops, ImageDraw, ImageFilter, ImageOps

import snntorchlite as snn
from snntorchlite import data
from snntorchlite.data.discovery.mnist_quirks import FASHION_CLASSES
from snntorchlite.data.photos.character_preparation import centre_character, prepare_character
from snntorchlite.data.photos.decoding import to_grey
from snntorchlite.data.photos.ruled_lines import remove_ruled_lines
from snntorchlite.data.photos.segmentation import find_characters


def saved(image, kind, **options):
    file = io.BytesIO()
    image.save(file, kind, **options)
    return file.getvalue()


def large(digit, side=140):
    return digit.resize((side, side), Image.Resampling.BICUBIC)


def dark(digit):
    return ImageOps.invert(large(digit))


def photo(digit):
    """Off-centre on grey, unevenly lit, grainy paper, with a speck."""
    ink = np.zeros((240, 320))
    ink[20:132, 190:302] = np.asarray(large(digit, 112)) / 255
    ink[200:203, 30:33] = 1
    light = np.linspace(0.5, 0.75, 320) * (1 - 0.7 * ink)
    grain = np.random.default_rng(0).normal(0, 0.02, ink.shape)
    return Image.fromarray(((light + grain).clip(0, 1) * 255).astype(np.uint8)).convert("RGB")


def on_a_table(digit):
    table = Image.new("L", (260, 220), 60)
    table.paste(220, (12, 8, 250, 212))
    table.paste(dark(digit).point(lambda level: level * 220 // 255), (50, 40))
    return table


def transparent(digit, colour):
    image = Image.new("RGBA", (140, 140), colour)
    image.putalpha(large(digit))
    return image


def turned(digit):
    exif = Image.Exif()
    exif[0x0112] = 6
    return saved(dark(digit).rotate(90), "JPEG", exif=exif)


def sixteen_bit(digit):
    return Image.fromarray(np.asarray(dark(digit)).astype(np.uint16) * 200 + 4000)


WAYS = {
    "as it is": lambda d: saved(d, "PNG"),
    "small jpeg": lambda d: saved(ImageOps.invert(d), "JPEG", quality=70),
    "tight crop": lambda d: saved(ImageOps.invert(large(d).crop(large(d).getbbox())), "BMP"),
    "photo": lambda d: saved(photo(d), "JPEG"),
    "on a table": lambda d: saved(on_a_table(d), "PNG"),
    "black on nothing": lambda d: saved(transparent(d, "black"), "PNG"),
    "white on nothing": lambda d: saved(transparent(d, "white"), "PNG"),
    "palette": lambda d: saved(ImageOps.colorize(large(d), "yellow", "navy").quantize(16), "GIF"),
    "cmyk": lambda d: saved(dark(d).convert("CMYK"), "JPEG"),
    "1-bit": lambda d: saved(dark(d).point(lambda level: 255 * (level > 127)).convert("1"), "TIFF"),
    "1-bit, dithered": lambda d: saved(dark(d).convert("1"), "PNG"),
    "16-bit png": lambda d: saved(sixteen_bit(d), "PNG"),
    "16-bit tiff": lambda d: saved(sixteen_bit(d), "TIFF"),
    "exif": turned,
}


@pytest.mark.slow
@pytest.mark.parametrize("way", WAYS)
def test_digits_saved_in_every_way_get_their_label(way, digits):
    pixels, labels = digits.take(slice(100))
    files = (WAYS[way](Image.fromarray(digit.numpy())) for digit in pixels)
    seen = np.stack([prepare_character(to_grey(Image.open(io.BytesIO(file)))) for file in files])
    assert (snn.load("mnist").predict(torch.from_numpy(seen)) == labels).sum() >= 95


def seven():
    drawing = Image.new("RGB", (3000, 2000), "white")
    ImageDraw.Draw(drawing).line([(900, 400), (1500, 380), (1150, 1300)], "blue", width=12)
    return drawing


def test_a_folder_with_a_thin_drawing_blanks_and_bad_files(run):
    Path("in").mkdir()
    seven().save("in/1 $x^$.png")
    Image.new("L", (50, 50), 200).save("in/2.bmp")
    photo(Image.new("L", (28, 28))).crop((0, 0, 320, 190)).save("in/3.JPG")
    Path("in/4.png").write_bytes(saved(seven(), "PNG")[:300])
    Path("in/5.png").write_text("no picture")
    Image.new("RGBA", (9, 9)).save("in/10.png")
    Path("in/._1.png").write_text("a resource fork")
    code, out, _ = run("predict", "mnist", "in", "absent.png", "--json", "--plot", "drawn")
    results = json.loads(out)
    assert [r["status"] for r in results] == [
        "ok",
        "blank",
        "blank",
        "error",
        "error",
        "blank",
        "error",
    ]
    assert (code, results[0]["label"], results[1]["label"]) == (1, 7, None)
    assert Image.open(results[0]["plot"]).width > 500
    assert run("predict", "mnist", "in/1 $x^$.png", "in/2.bmp")[:2] == (
        0,
        "in/1 $x^$.png: 7\nin/2.bmp: blank\n",
    )


def test_an_absurd_header_is_refused(run):
    content = bytearray(saved(Image.new("L", (4, 4)), "BMP"))
    content[18:26] = (60_000).to_bytes(4, "little") * 2
    Path("huge.bmp").write_bytes(content)
    assert "million pixels" in run("predict", "mnist", "huge.bmp").out


def on_paper(pixels, side=84):
    return ImageOps.invert(
        Image.fromarray(pixels.numpy()).resize((side, side), Image.Resampling.BICUBIC)
    )


def marked(*lines, fill=40, width=2):
    def draw(page):
        for line in lines:
            ImageDraw.Draw(page).line(line, fill, width)
        return page

    return draw


def shaded(page):
    shade = Image.new("L", page.size, 255)
    ImageDraw.Draw(shade).polygon([(0, 0), (70, 0), (50, 130), (0, 130)], 170)
    return ImageChops.multiply(page, shade.filter(ImageFilter.GaussianBlur(3)))


SURROUNDINGS = {
    "a box's edge": marked((108, 0, 109, 130)),
    "a piece of one": marked((3, 60, 3, 125), (20, 128, 70, 128)),
    "its corner": marked((0, 8, 100, 10, 98, 130), width=4),
    "a whole box": marked((12, 12, 100, 12, 100, 118, 12, 118, 12, 12)),
    "ruled paper": marked(*((0, y, 110, y + 3) for y in range(9, 130, 26)), fill=150, width=1),
    "a shadow": shaded,
}


@pytest.mark.slow
@pytest.mark.parametrize("way", SURROUNDINGS)
def test_what_surrounds_a_digit_is_no_ink(way, digits):
    pixels, labels = digits.take(slice(40))
    seen = []
    for digit in pixels:
        page = SURROUNDINGS[way](Image.new("L", (110, 130), 255))
        page.paste(ImageChops.darker(page.crop((13, 23, 97, 107)), on_paper(digit)), (13, 23))
        (found,) = find_characters(to_grey(page))
        seen.append(centre_character(found.ink, (28, 28), is_digit=True))
    assert (snn.load("deep").predict(torch.from_numpy(np.stack(seen))) == labels).sum() >= 39


@pytest.mark.parametrize(
    ("stroke", "label"),
    [
        ((20, 90, 80, 20, 85, 110), 1),
        ((30, 60, 60, 48, 85, 15, 65, 115), 1),
        ((10, 100, 55, 70, 95, 15, 85, 110), 1),
        ((25, 25, 90, 20, 50, 115), 7),
        ((25, 45, 28, 22, 90, 20, 70, 115), 7),
        ((25, 35, 85, 18, 80, 115), 7),
    ],
)
def test_a_long_upstroke_makes_no_seven(stroke, label, run):
    marked(stroke, width=5)(Image.new("L", (110, 130), 255)).save("one.png")
    assert run("predict", "deep", "one.png").out == f"one.png: {label}\n"


def test_several_digits_are_read_row_by_row(run, digits):
    page, places = Image.new("L", (520, 330), 255), []
    for number, pixels in enumerate(digits.pixels[:14]):  # the rows slope down
        places.append((30 + number % 5 * 88, 10 + number // 5 * 95 + number % 5 * 9))
        page.paste(on_paper(pixels), places[-1])
    page.resize((2600, 1650)).save("page.jpg")
    (result,) = json.loads(run("predict", "deep", "page.jpg", "--json", "--plot", "drawn").out)
    labels = digits.labels[:14].tolist()
    assert (result["status"], result["label"]) == ("several", None)
    assert [digit["label"] for digit in result["digits"]] == labels
    for digit, pixels, place in zip(result["digits"], digits.pixels, places, strict=False):
        box = 5 * (np.array(Image.fromarray(pixels.numpy() > 60).getbbox()) * 3 + place * 2)
        assert np.abs(digit["box"] - box).max() < 20
    assert Image.open(result["plot"]).width > 500
    rows = ("".join(map(str, labels[first : first + 5])) for first in (0, 5, 10))
    assert run("predict", "deep", "page.jpg").out == f"page.jpg: {' / '.join(rows)} (14 digits)\n"


@pytest.mark.accuracy
def test_real_pictures(run, external):
    one, several, clothes = (
        json.loads(run("predict", model, external / "files" / folder, "--json").out)
        for model, folder in (("deep", "digits"), ("deep", "several"), ("fashion", "clothes"))
    )
    assert sum(str(r["label"]) == Path(r["file"]).name[0] for r in one) >= 0.98 * len(one) > 0
    for result in several:
        assert "".join(str(d["label"]) for d in result["digits"]) == Path(result["file"]).stem
    names = {Path(result["file"]).stem: result["name"] for result in clothes}
    assert (names["t-shirt"], names["bag"]) == ("T-shirt/top", "Bag")


def on_a_sheet(pixels, generator):
    """A garment of some colour on an unevenly lit sheet, off the middle."""
    shape = np.zeros((400, 300))
    shape[90:314, 30:254] = np.asarray(Image.fromarray(pixels.numpy()).resize((224, 224), 3)) / 255
    sheet = np.linspace(0.75, 0.9, 400)[:, None, None] * generator.uniform(0.94, 1, 3)
    photo = sheet * (1 - shape[..., None] * generator.uniform(0.6, 0.95, 3))
    return Image.fromarray(
        ((photo + generator.normal(0, 0.01, photo.shape)).clip(0, 1) * 255).astype(np.uint8)
    )


def test_garments_on_a_sheet_get_their_names(run, external):
    pixels, labels = data.read_split(external / "data" / "FashionMNIST", "test").take(slice(40))
    Path("in").mkdir()
    for number, garment in enumerate(pixels):
        on_a_sheet(garment, np.random.default_rng(number)).save(f"in/{number}.jpg")
    results = json.loads(run("predict", "fashion", "in", "--json").out)
    assert (torch.tensor([result["label"] for result in results]) == labels).sum() >= 30
    for number, label in enumerate(labels.tolist()):
        (folder := Path("named", FASHION_CLASSES[label].lower().partition("/")[0])).mkdir(
            parents=True, exist_ok=True
        )
        Path(f"in/{number}.jpg").rename(folder / f"{number}.jpg")
    accuracy = json.loads(run("evaluate", "fashion", "--data", "named", "--json").out)["accuracy"]
    assert accuracy == np.mean([result["label"] for result in results] == labels.numpy())
    Image.fromarray(pixels[0].numpy()).save("as it is.png")
    Image.new("RGB", (90, 90), "beige").save("sheet.png")
    out = run("predict", "fashion", "as it is.png", "sheet.png", "--plot", "drawn").out
    assert out == "as it is.png: Ankle boot\nsheet.png: blank\n"


def row_of_boxes():
    return [
        (20 + 90 * n, 20, 110 + 90 * n, 20, 110 + 90 * n, 110, 20 + 90 * n, 110, 20 + 90 * n, 20)
        for n in range(4)
    ]


FORMS = {
    "boxes": marked(*row_of_boxes()),
    "an underline": marked((20, 112, 380, 112)),
    "squared paper": marked(
        *((0, y, 600, y) for y in range(9, 240, 40)),
        *((x, 0, x, 240) for x in range(9, 600, 40)),
        fill=150,
    ),
    "tilted lines": marked(
        *((5, y, 595, y - 30) for y in range(40, 240, 40)), (9, 20, 20, 235), fill=150
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_is_read_filled_in_and_blank_when_empty(form, run, digits):
    page = FORMS[form](Image.new("L", (600, 240), 255))
    page.save("empty.png")
    for number, pixels in enumerate(digits.pixels[:4]):
        box = (23 + 90 * number, 23, 107 + 90 * number, 107)
        page.paste(ImageChops.darker(page.crop(box), on_paper(pixels)), box)
    page.save("filled.png")
    out = run("predict", "deep", "empty.png", "filled.png").out
    assert out == "empty.png: blank\nfilled.png: 7210 (4 digits)\n"


def test_no_stroke_of_a_digit_is_taken_for_a_ruling(digits):
    for pixels in digits.pixels[:200]:
        ink = 1 - to_grey(on_paper(pixels))
        assert np.array_equal(remove_ruled_lines(ink, 0.06), ink)
