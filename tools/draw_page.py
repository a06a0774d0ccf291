"""Makes docs/page.png from `aoii demo --web`: a node's page, and the overview on a phone.

Run: .venv/bin/python tools/draw_page.py
It needs Debian's chromium and chromium-driver, and looks best with fonts-inter.
"""

import io
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import numpy as np
from PIL import Image, ImageDraw
from selenium import webdriver

OUT = Path(__file__).parents[1] / "docs" / "page.png"
SCALE = 1.5
HEIGHT, DESK_WIDTH, PHONE_WIDTH, GAP = 803, 1040, 375, 20
EXACT_COLOURS, OTHER_COLOURS = 32, 96
MOST_BYTES = 100_000


@contextmanager
def demo() -> Iterator[str]:
    """The address of the demo's page, once its first day is there."""
    command = [sys.executable, "-m", "aoii", "demo", "--web=0"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            url = next(line.split()[-1] for line in process.stderr or () if "http://" in line)
            lately = (datetime.now(UTC) - timedelta(minutes=1)).isoformat()
            while not any(
                (node["last_heard"] or "") > lately
                for node in httpx.get(f"{url}api/nodes", trust_env=False).json()
            ):
                time.sleep(0.5)
            yield url
        finally:
            process.terminate()


def chromium() -> webdriver.Chrome:
    options = webdriver.ChromeOptions()
    flags = ["--headless", "--hide-scrollbars", "--disable-lcd-text"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    for flag in flags + ["--no-sandbox"] * (os.geteuid() == 0):
        options.add_argument(flag)
    driver = shutil.which("chromedriver") or sys.exit("Install chromium and chromium-driver.")
    return webdriver.Chrome(options, webdriver.ChromeService(driver))


def shot(browser: webdriver.Chrome, url: str, width: int, scheme: str) -> Image.Image:
    screen = {"width": width, "height": HEIGHT, "deviceScaleFactor": SCALE, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", screen)
    wish = {"name": "prefers-color-scheme", "value": scheme}
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [wish]})
    browser.get(url)
    return Image.open(io.BytesIO(browser.get_screenshot_as_png())).convert("RGBA")


def framed(image: Image.Image) -> Image.Image:
    box, radius = (0, 0, image.width - 1, image.height - 1), 14 * SCALE
    ImageDraw.Draw(image).rounded_rectangle(box, radius, outline="#9aa4b5")
    mask = Image.new("L", image.size)
    ImageDraw.Draw(mask).rounded_rectangle(box, radius, fill=255)
    return Image.composite(image, Image.new("RGBA", image.size), mask)


def with_palette(image: Image.Image) -> Image.Image:
    """Pillow alone would merge the page's pale grounds, so the commonest colours are kept exact."""
    pixels = np.asarray(image).view(np.uint32).ravel()
    packed, places, counts = np.unique(pixels, return_inverse=True, return_counts=True)
    colours = packed.view(np.uint8).reshape(-1, 4).astype(int)
    others = image.quantize(OTHER_COLOURS, Image.Quantize.FASTOCTREE).getpalette("RGBA") or []
    palette = np.vstack([colours[np.argsort(-counts)[:EXACT_COLOURS]], np.reshape(others, (-1, 4))])
    nearest = ((colours[:, None] - palette) ** 2).sum(axis=2).argmin(axis=1).astype(np.uint8)
    result = Image.fromarray(nearest[places].reshape(image.height, image.width))
    result.putpalette(palette.ravel().tolist(), "RGBA")
    return result


def main() -> None:
    with chromium() as browser, demo() as url:
        desk = framed(shot(browser, f"{url}nodes/1?span=6h", DESK_WIDTH, "light"))
        phone = framed(shot(browser, url, PHONE_WIDTH, "dark"))
    whole = Image.new("RGBA", (desk.width + round(GAP * SCALE) + phone.width, desk.height))
    whole.paste(desk, (0, 0))
    whole.paste(phone, (whole.width - phone.width, 0))
    with_palette(whole).save(OUT, optimize=True)
    size = OUT.stat().st_size
    print(f"Wrote {OUT}, of {size:,} bytes.")
    if size > MOST_BYTES:
        sys.exit(f"That is more than {MOST_BYTES:,}. Lower SCALE.")


if __name__ == "__main__":
    main()
