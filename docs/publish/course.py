"""Build the students' copies, and the slides of the one lecture, in docs/_build/course."""

import argparse
import shutil
from tempfile import TemporaryDirectory

from nbclient import NotebookClient
from nbformat.v4 import new_code_cell
from traitlets.config import Config

from docs.publish import ROOT, handouts, katex, lecture, slides
from docs.publish.cells import chapters, directives, images, read, without_solutions

FOLDER = ROOT / "docs/_build/course"


def redrawn(path):
    """The chapter's cells, run again for vector figures: the saved ones blur on a projector."""
    print(f"Drawing the figures of {path.name} ...")
    notebook = read(path)
    cells = list(without_solutions(notebook.cells))
    last = max((i for i, cell in enumerate(cells) if images(cell)), default=-1)
    needed = [cell for cell in cells[: last + 1] if "sliders" not in directives(cell)]
    notebook.cells = [new_code_cell("%config InlineBackend.figure_formats = ['svg']"), *needed]
    with TemporaryDirectory() as private:  # the kernel talks through files here, and opens no port
        config = Config(KernelManager={"transport": "ipc", "ip": f"{private}/kernel"})
        NotebookClient(notebook, timeout=600, config=config).execute(cwd=path.parent)
    return cells


def copy_katex(folder):
    """Put KaTeX in the folder, and return the address of its stylesheet."""
    (folder / "katex").mkdir(parents=True)
    shutil.copy(katex.SCRIPT, folder / "katex")
    if fetched := katex.fetch():
        shutil.copytree(fetched, folder, dirs_exist_ok=True)
    return "katex/katex.min.css" if fetched else katex.CDN


def main():
    parser = argparse.ArgumentParser("./run course", description=__doc__)
    parser.add_argument("chapter", type=int, nargs="*", help="a chapter to make slides of as well")
    parser.add_argument("--quick", action="store_true", help="use the saved figures; run nothing")
    options, known = parser.parse_args(), chapters()
    if unknown := set(options.chapter) - known.keys():
        parser.error(f"there is no Chapter {min(unknown)}; they run from 1 to {max(known)}")

    text, extra = lecture.SOURCE.read_text(encoding="utf-8"), [known[n] for n in options.chapter]
    try:  # first with the saved outputs, so that a slip costs no run
        cells = {path: read(path).cells for path in [*lecture.chapters_of(text), *extra]}
        list(lecture.slides(text, cells))
    except lecture.LectureError as error:
        raise SystemExit(error) from None
    cells = cells if options.quick else {path: redrawn(path) for path in cells}
    decks = {path.stem: slides.chapter_slides(cells[path]) for path in extra}
    decks["lecture"] = list(lecture.slides(text, cells))

    shutil.rmtree(FOLDER, ignore_errors=True)
    handouts.write(FOLDER / "students")
    print(f"To hand out: {(FOLDER / 'students').relative_to(ROOT)}")
    stylesheet = copy_katex(FOLDER / "slides")
    for name, deck in decks.items():
        target = FOLDER / "slides" / f"{name}.html"
        target.write_text(slides.deck(f"madcv-nb: {name}", deck, stylesheet), encoding="utf-8")
        print(f"{len(deck)} slides: {target.relative_to(ROOT)}")


if __name__ == "__main__":
    main()
