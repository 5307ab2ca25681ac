"""A notebook's cells as the site shows them."""

import ast
from itertools import count, groupby

from nbformat.v4 import new_markdown_cell

from docs.publish.cells import SOLUTION, code, directives, images, is_import, with_solutions
from docs.publish.references import PROOF, anchor, equations_in, label_of, passages

SLIDERS = '<p class="sliders">In the notebook, this figure has sliders.</p>'
WIDEST_TABLE = 100  # a printed line that is longer is a sentence, and may wrap


def folded(cells, kind, summary, shown=False):
    """The cells, inside an element that a click on the summary opens and closes."""
    start = f'<details class="{kind}"{" open" * shown}><summary>{summary}</summary>'
    return [new_markdown_cell(start), *cells, new_markdown_cell("</details>")]


def exported(cell, module, shown):
    """A cell of the library, under a label that says what it holds."""
    body = ast.parse(cell.source).body
    label = f"Library code, {module.replace('.', '/')}.py"
    if all(map(is_import, body)):
        return folded([cell], "exported", f"{label}: imports")
    names = ", ".join(f"<code>{node.name}</code>" for node in body if hasattr(node, "name"))
    return folded([cell], "exported", f"{label}: {names}" if names else label, shown)


def boxed(text, link):
    """The Markdown, with its statements in boxes, and an anchor at everything that is numbered."""
    parts = []
    for block in passages(text):
        parts += [f'<div id="{anchor(label)}"></div>' for label in equations_in(block)]
        if label := label_of(block):
            start = f'<div class="{block.kind}" id="{anchor(label)}">'
            proof = link.optional(f"Proof of {label}", "Proof in the appendix")
            parts += [start, link.all(block.text), proof and f'<p class="proof">{proof}</p>']
            parts.append("</div>")
        else:
            parts.append(link.all(block.text))
        if proved := PROOF.match(block.text):
            parts.append(f'<p class="proof">The statement: {link.one(proved[1], proved[1])}</p>')
    return "\n\n".join(filter(None, parts))


class Page:
    """One notebook's page. A chapter has a `number`, and folds the code that is not its subject."""

    def __init__(self, link, number=None):
        self.link, self.number = link, number
        self.module, self.figures = None, count(1)

    def cells(self, cells):
        for solution, pairs in groupby(with_solutions(cells), key=lambda pair: pair[0]):
            shown = [new for _, cell in pairs for new in self.show(cell)]
            yield from folded(shown, "solution", f"Solution {solution}") if solution else shown

    def show(self, cell):
        if cell.cell_type != "code":
            return [new_markdown_cell(boxed(unheaded(cell.source), self.link))]
        options, cell.source = directives(cell), unheaded(code(cell))
        self.module = options.get("default_exp", self.module)
        if "sliders" in options:
            return [new_markdown_cell(SLIDERS)]
        if not cell.source or options.keys() & {"hide", "exporti"}:
            return []
        if "export" in options:
            shown = self.number is None or options.get("code-fold") == "show"
            return exported(cell, options["export"] or self.module, shown)

        printed = [line for output in cell.outputs for line in output.get("text", "").splitlines()]
        cell.metadata["tags"] = ["remove-input"] * (options.get("echo") == "false")
        cell.metadata["tags"] += ["wrap"] * any(len(line) > WIDEST_TABLE for line in printed)
        if images(cell):
            name = f"**Figure {self.number}.{next(self.figures)}.** " if self.number else ""
            cell.metadata["mystnb"] = {
                "figure": {"caption": name + self.link.all(options.get("fig-cap", ""))},
                "image": {"alt": options.get("fig-alt", "")},
            }
        return [cell]


def unheaded(source):
    """The source, without the words that mark it as a solution, which its fold repeats."""
    found = SOLUTION.match(source)
    if not found:
        return source
    rest = source[found.end() :]
    return f"# {rest}" if found[1] and not rest.startswith("\n") else rest.strip()
