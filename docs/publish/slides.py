"""Slides from a chapter: its statements, algorithms, equations and figures, without the prose."""

import base64
import re
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template

from docs.publish.cells import MARKDOWN, directives, images, without_solutions
from docs.publish.references import passages, starts_proof

TEMPLATE = Path(__file__).with_name("slides.html")
SUMMARY, LAST = "What to remember", ("Further reading", "Exercises")
ROOM = 15  # lines of text on a slide
LINE = 80  # characters in a line
PAPER = "*The paper* is by Belomestny, Moulines and Samsonov, arXiv:1903.07373."
# A paragraph earns a place if it has a clause in bold, or a term in italics and a formula.
KEY = re.compile(
    r"\*\*(\S+\s+){3}[^*]+\*\*|(?<!\*)\*[a-zA-Z][^*]+\*(?!\*).*\$|\$.*\s\*\w", re.DOTALL
)
SENTENCE_END = re.compile(r"(?:(?<=[.?!])|(?<=[.?!]\*\*))\s+(?=[A-Z*$\[`(])")


@dataclass(frozen=True)
class Item:
    """What stays together on a slide, and about how many lines it takes."""

    html: str
    height: float
    kind: str = "text"
    text: str = ""  # its Markdown
    name: str = ""  # the words by which a lecture may ask for it


def render(text, inline=False):
    text = re.sub(r"\[([^]\[]*)\]\([^)\s]*\.(?:ipynb|md|rst)[^)]*\)", r"\1", text)
    return MARKDOWN.renderInline(text) if inline else MARKDOWN.render(text)


def length(text):
    """About how many lines the words and inline formulas take."""
    return (
        len(re.sub(r"\$\$.*?\$\$|\\[a-zA-Z]+|[${}^_*]|\]\(\S*\)", "", text, flags=re.DOTALL)) / LINE
    )


def item(text, kind="text"):
    formulas = re.findall(r"\$\$.*?\$\$", text, re.DOTALL)
    rows = len(re.findall(r"^(?:\||[-*] |\d+\. )", text, re.MULTILINE))
    height = 1 + length(text) + rows / 2 + sum(3 + 2 * f.count(r"\\") for f in formulas)
    boxed = kind in ("statement", "algorithm")
    name = " ".join((text.split("**")[1] if boxed else text).split())
    html = f'<div class="{kind}">{render(text)}</div>'
    return Item(html, height, "statement" if boxed else kind, text, name)


def sentences(block):
    return SENTENCE_END.split(block.text) if block and block.kind == "paragraph" else []


def bullets(said):
    return "\n".join(f"- {' '.join(sentence.split())}" for sentence in said)


def outside_proofs(found):
    """The blocks, less each proof, which lasts until its closing square."""
    proving = False
    for block in found:
        proving = starts_proof(block) or (proving and block.kind not in ("statement", "algorithm"))
        if not proving:
            yield block
        proving = proving and not re.search(r"\\(black)?square|∎", block.text)


def text_items(text):
    """The boxes, the formulas and tables with their lead-in, and the paragraphs that are key.

    A paragraph may be cut short, but keeps its start, to which its later sentences refer.
    """
    found = list(outside_proofs(passages(text)))
    for before, block, after in zip([None, *found], found, [*found[1:], None], strict=False):
        if block.kind in ("statement", "algorithm"):
            yield item(block.text, block.kind)
        elif block.kind in ("math_block", "table"):
            rest = [said for said in sentences(after)[:1] if said[0].islower()]
            yield item("\n\n".join([bullets(own_sentences(before)), block.text, *rest]))
        elif not (after and after.kind in ("math_block", "table")):
            said = own_sentences(block)
            if key := [i for i, sentence in enumerate(said) if KEY.search(sentence)]:
                yield item(bullets(said[: key[-1] + 1]))


def own_sentences(block):
    """A paragraph's sentences, less one that only ends the formula before it."""
    said = sentences(block)
    return said[1:] if said and said[0][0].islower() else said


def figure_items(cell):
    options = directives(cell)
    for output in images(cell) if "sliders" not in options else []:
        if svg := output.data.get("image/svg+xml"):
            source = "image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        else:
            source = "image/png;base64," + output.data["image/png"].strip()
        image = f'<img src="data:{source}" alt="{escape(options.get("fig-alt", ""))}">'
        caption = options.get("fig-cap", "")
        html = f"<figure>{image}<figcaption>{render(caption, inline=True)}</figcaption></figure>"
        yield Item(html, ROOM - 2.5, "figure", caption, caption)


def table_items(cell):
    """What a cell prints, if that is a table small enough to show."""
    printed = "".join(output.get("text", "") for output in cell.outputs).rstrip()
    if 3 <= (lines := printed.count("\n") + 1) <= ROOM - 2:
        yield Item(f"<pre>{escape(printed)}</pre>", lines, "table", name=" ".join(printed.split()))


def exhibits(cells):
    """Each statement, equation, table and figure of a chapter, by itself."""
    for cell in without_solutions(cells):
        if cell.cell_type == "markdown":
            for block in passages(cell.source):
                if block.kind in ("statement", "algorithm", "table", "math_block"):
                    yield item(block.text, block.kind.replace("math_block", "equation"))
        elif "hide" not in directives(cell):
            yield from (*table_items(cell), *figure_items(cell))


def sections(cells):
    """The items under each heading, up to the end of the lesson."""
    found, title, prose = {}, None, ""
    for cell in without_solutions(cells):
        if cell.cell_type == "markdown":
            prose = cell.source
            if heading := re.match(r"##+ (.*)", prose):
                title = heading[1]
        if title in LAST:
            break
        if title is None or "hide" in directives(cell):
            continue
        items = found.setdefault(title, [])
        if cell.cell_type == "code":
            for table in table_items(cell):
                last = [None, *outside_proofs(passages(prose))][-1]
                said = bullets(own_sentences(last))
                words = item("" if items and said[:40] in items[-1].text else said)
                items.append(Item(words.html + table.html, words.height + table.height, "table"))
            items += figure_items(cell)
        elif title == SUMMARY:
            items += [item(block.text) for block in passages(prose) if block.kind == "bullet_list"]
        else:
            items += text_items(prose)
    return found


def packed(items):
    """The items, in order, in groups that each fit a slide."""
    groups = []
    for new in items:
        if not groups or sum(old.height for old in groups[-1]) + new.height > ROOM:
            groups.append([])
        groups[-1].append(new)
    return groups


def title_slide(title, text):
    return f'<section class="title"><h1>{render(title, True)}</h1>{render(text)}</section>'


def slide(title, items, footer):
    return (
        f'<section><h2>{render(title, True)}</h2><div class="body">'
        f"{''.join(item.html for item in items)}</div>"
        f"<footer>{render(footer, True)}</footer></section>"
    )


def chapter_slides(cells):
    """A title slide with the chapter's opening question, and then its sections."""
    name, opening = cells[0].source.removeprefix("# "), next(passages(cells[1].source)).text
    found = sections(cells)
    body = [slide(title, group, name) for title in found for group in packed(found[title])]
    question = "".join(opening.rpartition("?")[:2]) or opening
    cited = PAPER if "he paper" in question + "".join(body) else ""
    return [title_slide(name, f"{question}\n\n{cited}"), *body]


def deck(title, slides, stylesheet):
    """A page that shows the slides. It loads KaTeX's script from the folder beside it."""
    template = Template(TEMPLATE.read_text(encoding="utf-8"))
    return template.substitute(title=escape(title), slides="\n".join(slides), stylesheet=stylesheet)
