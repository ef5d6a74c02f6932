import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.helpers import unavailable

# Chromium must not look for updates or anything else while the tests watch its requests.
FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--disable-quic",
    "--no-first-run",
]


@contextmanager
def chromium():
    found = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if not found:
        unavailable("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=found, args=FLAGS)
        try:
            yield browser
        finally:
            browser.close()


CLIPPED = """() => {
    const width = document.documentElement.clientWidth;
    const outside = [...document.querySelectorAll("body *")].filter(element => {
        const box = element.getBoundingClientRect();
        const spills = element.clientWidth && element.scrollWidth > element.clientWidth + 1
            && ["TD", "TH", "P", "LI"].includes(element.tagName);
        return box.width && (box.right > width + 1 || box.left < -1 || spills);
    });
    return outside.map(element => element.outerHTML.slice(0, 80));
}"""
LABELS_OUTSIDE = """() => {
    const frame = document.documentElement.getBoundingClientRect();
    return [...document.querySelectorAll("text")].filter(text => {
        const box = text.getBoundingClientRect();
        return box.left < frame.left - 1 || box.top < frame.top - 1
            || box.right > frame.right + 1 || box.bottom > frame.bottom + 1;
    }).map(text => text.textContent);
}"""


def assert_reads_well(browser, path):
    """No error, request, clipping or picture without words, on a desk, a phone and paper."""
    assert path.stat().st_size < 3_000_000
    page, noise = browser.new_page(), []
    page.on("console", lambda message: noise.append(message.text))
    page.on("pageerror", noise.append)
    page.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:")) or noise.append(request.url),
    )
    page.goto(path.as_uri())
    for media, width in (("screen", 1200), ("screen", 360), ("print", 680)):
        page.emulate_media(media=media)
        page.set_viewport_size({"width": width, "height": 800})
        assert page.evaluate(CLIPPED) == [], (media, width)
    pictures = page.eval_on_selector_all(
        "img", "all => all.map(i => [i.src, i.alt, i.naturalWidth])"
    )
    assert all(alt and width for _, alt, width in pictures)
    assert page.locator("svg:not([aria-label]), figure:not(:has(figcaption)), script").count() == 0
    text = page.inner_text("body")
    assert noise == []
    for source, alt, _ in pictures:
        page.goto(source)
        assert page.evaluate(LABELS_OUTSIDE) == [], alt
    page.close()
    return text
