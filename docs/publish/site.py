"""The Sphinx extension that makes a book of the notebooks and the manual."""

import re
from functools import cache
from pathlib import PurePosixPath

import nbformat
from nbformat.v4 import new_markdown_cell
from sphinx.util import logging

from docs.publish import ROOT, katex
from docs.publish.cells import chapters, read
from docs.publish.pages import Page
from docs.publish.references import anchor, labels, replace_mentions

PART = re.compile(r"^\| ([IVX]+\. [^|]+?) \| \[\d+\]\((\d+)_", re.MULTILINE)
APPENDICES = [
    "proofs",
    "/docs/differences",
    "/docs/notation",
    "/docs/glossary",
    "/docs/bibliography",
    "/docs/teaching",
    "library/index",
]
MANUAL = ["methods", "bayes", "callbacks", "recipes", "cluster", "api"]  # the other pages follow

logger = logging.getLogger(__name__)
homes = cache(labels)


class Links:
    """Links from one page to what is numbered. A label with no home, or two, is a warning."""

    def __init__(self, app, page):
        self.app, self.page = app, page

    def one(self, label, words):
        found = homes().get(label, [])
        if len(found) != 1:
            logger.warning(f"{label} is defined {len(found)} times", location=self.page)
            return words
        home = found[0].relative_to(ROOT).with_suffix("").as_posix()
        address = self.app.builder.get_relative_uri(self.page, home)
        return f'<a class="numbered" href="{address}#{anchor(label)}">{words}</a>'

    def optional(self, label, words):
        return self.one(label, words) if label in homes() else ""

    def all(self, text):
        return replace_mentions(text, self.one)


def toctree(patterns, *options):
    """A cell that lists the pages whose names match."""
    lines = ["```{toctree}", ":glob:", ":titlesonly:", *options]
    return new_markdown_cell("\n".join([*lines, "", *patterns, "```"]))


def parts():
    """The contents. The front page's table says where each part of the book starts."""
    front = "\n".join(cell.source for cell in read(ROOT / "nbs/index.ipynb").cells)
    starts, book = {int(first): title for title, first in PART.findall(front)}, {}
    for number, path in chapters().items():
        title = starts[max(first for first in starts if first <= number)]
        book.setdefault(title, []).append(path.stem)
    pages = [f"/docs/{name}" for name in MANUAL]
    rest = [f"/docs/{path.stem}" for path in sorted(ROOT.glob("docs/*.md"))]
    pages += [page for page in rest if page not in pages + APPENDICES]
    manual = ["Getting started </README>", *pages, "/CONTRIBUTING"]
    return book | {"Appendices": APPENDICES, "Manual": manual}


def with_contents(name, cells):
    """The cells, with the book's contents or the library's if this is their first page."""
    for cell in cells:
        yield cell
        if name == "nbs/library/index" and (folder := re.match(r"## .*`(\w*)/`", cell.source)):
            yield toctree([f"{folder[1]}/*" if folder[1] != "library" else "*"])
    if name == "nbs/index":
        yield from (toctree(pages, f":caption: {p}", ":hidden:") for p, pages in parts().items())


def prepare_page(app, name, source):
    """Rewrite a page's source before Sphinx parses it."""
    link, stem = Links(app, name), PurePosixPath(name).name
    if name.startswith("docs/") and (ROOT / f"{name}.md").exists():
        source[0] = link.all(source[0])
    if not name.startswith("nbs/"):
        return
    notebook = nbformat.reads(source[0], as_version=4)
    page = Page(link, int(stem[:2]) if stem[:2].isdigit() else None)
    notebook.cells = list(with_contents(name, page.cells(notebook.cells)))
    title, _, rest = notebook.cells[0].source.partition("\n")
    download = f"{{download}}`Download this notebook <{stem}.ipynb>`"
    notebook.cells[0].source = f"{title}\n\n{download}\n{rest}"
    notebook.metadata.pop("widgets", None)
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
    source[0] = nbformat.writes(notebook)


def bundle_katex(app, config):
    if folder := katex.fetch():
        config.html_static_path.append(str(folder))
        config.katex_css_path = "katex/katex.min.css"


def setup(app):
    app.connect("config-inited", bundle_katex)
    app.connect("source-read", prepare_page)
    return {"parallel_read_safe": True}
