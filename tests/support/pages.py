"""Read the report's pages, as text and in a browser."""

import base64
import html
import json
import os
import re
import subprocess
from html.parser import HTMLParser


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    def values(self, tag, attribute):
        return [found[attribute] for name, found in self.tags if name == tag]


def svg_of(url):
    return base64.b64decode(url.split(",")[1]).decode()


_PROBE = """<script>onload = () => { document.title = JSON.stringify(
  [...document.querySelectorAll("iframe")].map(({contentWindow: {document: page, innerWidth}}) => ({
    width: innerWidth,
    overflow: page.documentElement.scrollWidth - innerWidth,
    hidden: Math.max(0, ...[...page.querySelectorAll(".scroll")].map(
      box => box.scrollWidth - box.clientWidth)),
    drawn: [...page.images].map(image => image.naturalWidth > 0),
    for_phone: [...page.images].filter(image => image.currentSrc != image.src).length,
  }))) }</script>"""


def measured_in_chromium(pages, widths_px, folder):
    """Return the layout of each page at each width, with the page's own security policy in force.

    Frames give the widths, since a headless window cannot be as narrow as a phone.
    """
    frames = (
        f'<iframe width="{width_px}" height="9000" srcdoc="{html.escape(page)}"></iframe>'
        for page in pages
        for width_px in widths_px
    )
    (folder / "frames.html").write_text(f'<meta charset="utf-8">{_PROBE}{"".join(frames)}', "utf-8")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{what}" for what in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={folder}/profile", "--hide-scrollbars", "--dump-dom"]
    shown = subprocess.run(
        [*command, (folder / "frames.html").as_uri()],
        capture_output=True,
        text=True,
        timeout=120,
        check=True,
    )
    return json.loads(re.search("<title>(.*?)</title>", shown.stdout)[1])
