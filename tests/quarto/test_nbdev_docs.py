"""nbdev-docs, with the real Quarto, on a copy of a few notebooks. ./run quarto runs this."""

import os
import shutil
import subprocess
import sysconfig
from html import unescape
from pathlib import Path

from docs.publish import ROOT
from docs.publish.cells import directives, images, read

PAGES = {"index": "index", "*_martingale": "martingale", "*_poisson": "poisson"}
SETTINGS = ["README.md", "pyproject.toml", "nbs/nbdev.yml", "nbs/_quarto.yml"]


def test_the_book_keeps_its_introductions_captions_and_code(tmp_path):
    sources = {next(ROOT.glob(f"nbs/{name}.ipynb")): page for name, page in PAGES.items()}
    (tmp_path / "nbs").mkdir()
    for path in [*sources, *(ROOT / name for name in SETTINGS)]:
        shutil.copy(path, tmp_path / path.relative_to(ROOT))
    command = [Path(sysconfig.get_path("scripts")) / "nbdev-docs", "--n-workers", "0"]
    env = os.environ | {"PYTHONPATH": str(ROOT)}
    assert shutil.which("quarto"), "nbdev-docs would install Quarto, as root"
    subprocess.run(command, cwd=tmp_path, env=env, check=True)

    assert all((tmp_path / name).read_bytes() == (ROOT / name).read_bytes() for name in SETTINGS)
    for path, name in sources.items():
        cells = read(path).cells
        page = unescape((tmp_path / f"_docs/{name}.html").read_text(encoding="utf-8"))
        assert " ".join(cells[1].source.split()[:4]) in page.replace("’", "'")
        figures = [directives(c) for c in cells if images(c) and "fig-cap" in directives(c)]
        assert page.count("<figcaption") == len(figures) > 0
        assert all(f'alt="{figure["fig-alt"]}"' in page for figure in figures)
        exported = [cell for cell in cells if "export" in directives(cell)]
        assert page.count("<summary>Library code") == len(exported)
        assert "#|" not in page and '.md"' not in page
