"""The chapters keep the conventions that the site, the slides and the students' copies rely on."""

import ast
import re

import pytest

from docs.publish import ROOT
from docs.publish.cells import (
    DIRECTIVE,
    EXERCISE,
    chapters,
    code,
    directives,
    images,
    is_import,
    notebooks,
    read,
    separate,
    with_solutions,
)
from docs.publish.references import labels, mentions

CELLS = {path: read(path).cells for path in notebooks()}
PRIVATE = re.compile(r"\b(?:madcv_nb|mc)(?:\.\w+)*\._[a-z]\w*|from madcv_nb\S* import _\w+")


def each(paths):
    return pytest.mark.parametrize("path", paths, ids=lambda path: path.stem)


def code_cells(path):
    return [cell for cell in CELLS[path] if cell.cell_type == "code"]


def text_of(path):
    return "\n\n".join(cell.source for cell in CELLS[path] if cell.cell_type == "markdown")


def test_every_figure_has_a_caption_and_alt_text():
    figures = [(path.stem, cell) for path in CELLS for cell in code_cells(path) if images(cell)]
    assert len(figures) > len(chapters())
    assert not [
        (name, code(cell)[:60])
        for name, cell in figures
        if not directives(cell).keys() & {"hide", "sliders"}
        and not (directives(cell).get("fig-cap") and directives(cell).get("fig-alt"))
    ]


def test_a_title_has_a_cell_of_its_own():
    """nbdev keeps only the first cell's title, and a quoted line for the module's docstring."""
    alone = re.compile(r"# .+(\n\n> .+)?")
    assert not [path.name for path in CELLS if not alone.fullmatch(CELLS[path][0].source)]


def test_a_caption_is_one_quoted_line_of_yaml():
    """A backslash must be doubled, or YAML would read the start of \\theta as a tab."""
    quoted = re.compile(r'"(?:[^"\\]|\\["\\])+"')
    for path in CELLS:
        for cell in code_cells(path):
            found = [pair for pair in DIRECTIVE.findall(cell.source) if pair[0].startswith("fig-")]
            assert len(dict(found)) == len(found), (path.name, found)
            assert all(quoted.fullmatch(text) for _, text in found), (path.name, found)


def test_no_cell_mixes_imports_with_other_code():
    """nbdev runs a cell that imports without the cells before it, when it documents a notebook."""
    assert not [
        (str(path.relative_to(ROOT)), code(cell)[:60])
        for path in CELLS
        for cell in code_cells(path)
        if len({is_import(node) for node in ast.parse(code(cell)).body}) > 1
    ]


def test_every_reference_has_one_home():
    homes = labels()
    assert not [label for label in homes if len(homes[label]) > 1]
    texts = {path.name: text_of(path) for path in CELLS}
    texts |= {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md")}
    assert not [(name, to) for name in texts for to in mentions(texts[name]) if to not in homes]


def test_a_number_starts_with_its_chapters():
    numbers = {path: str(number) for number, path in chapters().items()}
    assert not [
        (path.stem, label)
        for label, (path, *_) in labels().items()
        if re.search(r"(\w+)\.\d", label)[1] != numbers.get(path, "A") and "Proof" not in label
    ]


@each([*chapters().values(), ROOT / "nbs/index.ipynb"])
def test_lessons_import_nothing_private(path):
    lessons = [
        code(cell)
        for cell in code_cells(path)
        if not directives(cell).keys() & {"hide", "export", "exporti"}
        and directives(cell).get("echo") != "false"
    ]
    assert not PRIVATE.findall("\n".join(lessons))


@each(chapters().values())
def test_a_chapter_ends_with_a_summary_reading_and_exercises(path):
    headings = re.findall(r"^#+ .*", text_of(path), re.MULTILINE)
    assert headings[0].startswith(f"# {int(path.name[:2])}. ")
    ending = ["## What to remember", "## Further reading", "## Exercises", "### Solutions"]
    assert headings[-4:] == ending


@each(chapters().values())
def test_each_exercise_has_its_solution_after_the_last_exercise(path):
    before, _, after = text_of(path).partition("### Solutions")
    asked = EXERCISE.findall(before)
    assert asked == [str(i + 1) for i in range(len(asked))] and not EXERCISE.search(after)
    cells = list(separate(CELLS[path]))
    start = [cell.source for cell in cells].index("### Solutions") + 1
    numbers = [number for number, _ in with_solutions(cells)]
    assert not any(numbers[:start]) and list(dict.fromkeys(numbers[start:])) == asked
