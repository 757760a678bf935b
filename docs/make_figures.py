"""Redraws the pictures of the guides, by running the code on their pages."""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parent


def run_page(page: Path) -> int:
    """Run a page's Python blocks in order, and return how many there were."""
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
    names: dict[str, object] = {}
    for block in blocks:
        exec(compile(block, page.name, "exec"), names)
    return len(blocks)


if __name__ == "__main__":
    matplotlib.use("agg")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        run_page(DOCS / "tutorial.md")
        run_page(DOCS / "diagnostics.md")
        for picture in Path().glob("*.png"):
            shutil.copy(picture, DOCS / "images")
