"""The one lecture. Its words are in docs/slides/lecture.md, and it borrows from the chapters."""

import re
from dataclasses import replace

from docs.publish import ROOT
from docs.publish.cells import blocks
from docs.publish.references import mentions
from docs.publish.slides import exhibits, item, slide, title_slide

SOURCE = ROOT / "docs/slides/lecture.md"
BORROWED = re.compile(r"\[(statement|equation|figure|table): (.+)\]\(([^()]+\.ipynb)\)")
POINTER = re.compile(r" \(Chapter \d+\)")


class LectureError(Exception):
    """The lecture asks for something that the book does not have, or does not show."""


def chapters_of(text):
    """The notebooks that the lecture borrows from."""
    paths = dict.fromkeys((SOURCE.parent / link).resolve() for *_, link in BORROWED.findall(text))
    if gone := [path.name for path in paths if not path.exists()]:
        raise LectureError(f"{SOURCE.name} links to {', '.join(gone)}, which is not in nbs/")
    return list(paths)


def borrow(kind, words, cells):
    """The one exhibit of this kind in the chapter that has these words in its name."""
    known = [each for each in exhibits(cells) if each.kind == kind]
    found = [each for each in known if " ".join(words.split()) in each.name]
    if len(found) != 1:
        chapter = cells[0].source.removeprefix("# ")
        choices = "".join(f"\n  {each.name[:150]}" for each in found or known)
        raise LectureError(
            f'{SOURCE.name} asks for the {kind} with the words "{words}", but chapter '
            f'"{chapter}" has {len(found)}. Use words from one of:{choices}'
        )
    # A row's label may point to a chapter that the lecture skips. Spaces keep the columns in line.
    return replace(found[0], html=POINTER.sub(lambda m: " " * len(m[0]), found[0].html))


def slides(text, cells_of):
    """A title slide for each `#` heading, and a slide for each `##`."""
    pages, shown = [], []
    for block in blocks(text):
        if block.kind == "heading":
            pages.append([])
        pages[-1].append(block.text)
    for heading, *body in pages:
        level, title = heading.split(" ", 1)
        if level == "#":
            yield title_slide(title, "\n\n".join(body))
            continue
        items, source = [], ""
        for passage in body:
            if asked := BORROWED.fullmatch(passage):
                cells = cells_of[(SOURCE.parent / asked[3]).resolve()]
                items.append(borrow(asked[1], asked[2], cells))
                source = f"Chapter {cells[0].source.removeprefix('# ')}"
            else:
                items.append(item(passage))
        shown += [each.text for each in items]
        check_references(title, items, "\n".join(shown))
        yield slide(title, items, source)


def check_references(title, items, shown):
    """The audience has no book, so a slide may refer only to what it has been shown."""
    for label in (label for each in items for label in mentions(each.text)):
        if f"**{label}" not in shown and f"\\tag{{{label.strip('()')}}}" not in shown:
            raise LectureError(f'The slide "{title}" refers to {label}, which has not been shown')
