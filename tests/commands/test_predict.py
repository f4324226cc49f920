import io
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image, ImageDraw, ImageOps

import snntorchlite as snn
from snntorchlite.data.pictures.centring import prepared
from snntorchlite.data.pictures.decoding import grey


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


@pytest.mark.parametrize("way", WAYS)
def test_digits_saved_in_every_way_get_their_label(way, digits):
    pixels, labels = digits.take(slice(100))
    files = (WAYS[way](Image.fromarray(digit.numpy())) for digit in pixels)
    seen = np.stack([prepared(grey(Image.open(io.BytesIO(file)))) for file in files])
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
