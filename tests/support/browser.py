"""Open the report's pages in headless Chromium."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

needs_chromium = pytest.mark.skipif(
    not shutil.which("chromium"), reason="Chromium is not installed"
)


def chromium(page, scratch, *options):
    """Open a file, and return what Chromium prints."""
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    command = ["chromium", "--headless", "--no-first-run", *(f"--disable-{what}" for what in quiet)]
    command += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command += [f"--user-data-dir={scratch}/profile", *options, page.as_uri()]
    return subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout


def probed(page, expression, widths, scratch):
    """Return a JavaScript expression of `page` and `width`, with the page at each width.

    The page is shown in frames, because a window cannot be as narrow as a phone.
    """
    source = html.escape(page.read_text("utf-8"))
    frames = "".join(f'<iframe width="{width}" srcdoc="{source}"></iframe>' for width in widths)
    script = f"""<script>onload = () => document.title = JSON.stringify(
        [...document.querySelectorAll("iframe")].map(frame => {{
            const page = frame.contentDocument, width = Number(frame.width);
            return {expression};
        }}))</script>"""
    (outer := scratch / "frames.html").write_text(
        f'<meta charset="utf-8">{script}{frames}', "utf-8"
    )
    return json.loads(re.search("<title>(.*?)</title>", chromium(outer, scratch, "--dump-dom"))[1])


def printed_pages(page, scratch):
    """Return the number of sheets on which a page is printed."""
    chromium(page, scratch, f"--print-to-pdf={scratch}/page.pdf")
    return len(re.findall(rb"/Type /Page\b", (scratch / "page.pdf").read_bytes()))
