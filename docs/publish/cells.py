"""Reading a notebook by the book's conventions, which CONTRIBUTING.md sets out."""

import ast
import re
from dataclasses import dataclass

import nbformat
import yaml
from markdown_it import MarkdownIt
from mdit_py_plugins.dollarmath import dollarmath_plugin
from nbformat.v4 import new_markdown_cell

from docs.publish import ROOT

DIRECTIVE = re.compile(r"^#\| *([\w-]+):? *(.*)\n?", re.MULTILINE)
SOLUTION = re.compile(r"# Solution (\d+)\b[.:]? *|\*\*Solution (\d+)\.\*\* *")
EXERCISE = re.compile(r"\*\*Exercise (\d+)")
MARKDOWN = MarkdownIt("commonmark").enable("table").use(dollarmath_plugin)


@dataclass(frozen=True)
class Block:
    """A paragraph, heading, equation, list, quote or table, with its Markdown."""

    kind: str
    text: str


def notebooks(pattern="**/*.ipynb"):
    """The paths of the book's notebooks."""
    paths = sorted((ROOT / "nbs").glob(pattern))
    return [path for path in paths if ".ipynb_checkpoints" not in path.parts]


def chapters():
    """The path of each chapter, by its number."""
    return {int(path.name[:2]): path for path in notebooks("[0-9][0-9]_*.ipynb")}


def read(path):
    return nbformat.read(path, as_version=4)


def blocks(text):
    lines = text.splitlines()
    tops = [token for token in MARKDOWN.parse(text) if token.level == 0 and token.map]
    return [
        Block(token.type.removesuffix("_open"), "\n".join(lines[slice(*token.map)]).rstrip())
        for token in tops
    ]


def directives(cell):
    """A code cell's directives, as text. A caption is quoted, as Quarto's YAML wants it."""
    found = DIRECTIVE.findall(cell.source) if cell.cell_type == "code" else []
    return {name: yaml.safe_load(text) if text.startswith('"') else text for name, text in found}


def code(cell):
    """A code cell's source, without its directives."""
    return DIRECTIVE.sub("", cell.source).strip()


def is_import(node):
    return isinstance(node, ast.Import | ast.ImportFrom)


def images(cell):
    """The outputs of a cell that are figures."""
    kinds = {"image/png", "image/svg+xml"}
    return [output for output in cell.get("outputs", []) if kinds & output.get("data", {}).keys()]


def solution_number(cell):
    """The number of the solution that this cell starts, if it starts one."""
    found = SOLUTION.match(code(cell) if cell.cell_type == "code" else cell.source)
    return found and (found[1] or found[2])


def separate(cells):
    """The cells, with the text cut wherever a heading, an exercise or a solution starts."""
    for cell in cells:
        if cell.cell_type != "markdown":
            yield cell
            continue
        pieces = []
        for block in blocks(cell.source):
            starts = EXERCISE.match(block.text) or SOLUTION.match(block.text)
            if not pieces or starts or block.kind == "heading":
                pieces.append([])
            pieces[-1].append(block.text)
        yield from (new_markdown_cell("\n\n".join(piece)) for piece in pieces)


def with_solutions(cells):
    """Each cell, after the number of the solution that it is part of, or None."""
    number = None
    for cell in separate(cells):
        if cell.cell_type == "markdown" and re.match(rf"#+ |{EXERCISE.pattern}", cell.source):
            number = None
        number = solution_number(cell) or number
        yield number, cell


def without_solutions(cells):
    for number, cell in with_solutions(cells):
        if cell.cell_type == "markdown" and cell.source.startswith("### Solutions"):
            return
        if number is None:
            yield cell
