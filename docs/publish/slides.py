"""Slides from a chapter: its statements, algorithms, equations and figures, without the prose."""

import base64
import re
from dataclasses import dataclass
from html import escape
from pathlib import Path
from string import Template

from docs.publish import ROOT
from docs.publish.cells import MARKDOWN, directives, images, read, without_solutions
from docs.publish.references import passages, starts_proof

TEMPLATE = Path(__file__).with_name("slides.html")
SUMMARY, LAST = "What to remember", ("Further reading", "Exercises")
ROOM = 15  # lines of text on a slide
LEAD_IN = 4  # about the most lines of prose before a formula or a table
LINE = 80  # characters in a line
# A sentence earns a place if it has a clause in bold, or a term in italics and a formula.
KEY = re.compile(
    r"\*\*(\S+\s+){3}[^*]+\*\*|(?<!\*)\*[a-zA-Z][^*]+\*(?!\*).*\$|\$.*\s\*\w", re.DOTALL
)
LOOKS_BACK = re.compile(r"(It|Its|That|This|These|They|Then|So|But)\b")
SENTENCE_END = re.compile(r"(?:(?<=[.?!])|(?<=[.?!]\*\*))\s+(?=[A-Z*$\[`(])")


@dataclass(frozen=True)
class Item:
    """What stays together on a slide, and about how many lines it takes."""

    html: str
    height: float
    kind: str = "text"


def slug(title):
    """A heading's anchor, as GitHub and the site make it."""
    return re.sub(r"[^\w\- ]", "", title.lower()).strip().replace(" ", "-")


def lecture():
    """The front page's one lecture: for each chapter, the sections linked to, or none for all."""
    text = "\n\n".join(cell.source for cell in read(ROOT / "nbs/index.ipynb").cells)
    table = re.search(r"^### One lecture\n.*?((?:^\|[^\n]*\n?)+)", text, re.MULTILINE | re.DOTALL)
    chosen = {}
    for name, section in re.findall(r"\]\((\d\d_\w+\.ipynb)#?([^)]*)\)", table[1]):
        chosen.setdefault(ROOT / "nbs" / name, []).extend(filter(None, [section]))
    return chosen


def render(text, inline=False):
    text = re.sub(r"\[([^]\[]*)\]\([^)\s]*\.(?:ipynb|md|rst)[^)]*\)", r"\1", text)
    return MARKDOWN.renderInline(text) if inline else MARKDOWN.render(text)


def length(text):
    """About how many lines the words and inline formulas take."""
    return (
        len(re.sub(r"\$\$.*?\$\$|\\[a-zA-Z]+|[${}^_*]|\]\(\S*\)", "", text, flags=re.DOTALL)) / LINE
    )


def item(text, kind=""):
    formulas = re.findall(r"\$\$.*?\$\$", text, re.DOTALL)
    rows = len(re.findall(r"^(?:\||[-*] |\d+\. )", text, re.MULTILINE))
    height = 1 + length(text) + rows / 2 + sum(3 + 2 * f.count(r"\\") for f in formulas)
    return Item(f'<div class="{kind}">{render(text)}</div>', height)


def sentences(block):
    return SENTENCE_END.split(block.text) if block and block.kind == "paragraph" else []


def first_needed(said, i):
    """Where to start reading, for the sentence at `i` to make sense."""
    return i - 1 if i and LOOKS_BACK.match(said[i]) else i


def lead_in(block):
    """The last sentences of a paragraph, from far enough back to say what follows it."""
    said = sentences(block)
    fits = (i for i in range(len(said)) if length(" ".join(said[i:])) <= LEAD_IN)
    return said and said[first_needed(said, next(fits, len(said) - 1)) :]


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
    """The boxes, the equations with their own sentences, and the sentences that are key."""
    found = list(outside_proofs(passages(text)))
    for before, block, after in zip([None, *found], found, [*found[1:], None], strict=False):
        if block.kind in ("statement", "algorithm"):
            yield item(block.text, block.kind)
        elif block.kind == "math_block":
            rest = [said for said in sentences(after)[:1] if said[0].islower()]
            yield item("\n\n".join([bullets(lead_in(before)), block.text, *rest]))
        else:
            said = sentences(block)
            used = lead_in(block) if after and after.kind == "math_block" else []
            key = {i for i, s in enumerate(said) if KEY.search(s) and s not in used}
            key = {i for i in key if not said[i][0].islower()}  # those go with their equation
            if key:
                yield item(
                    bullets(said[i] for i in sorted(key | {first_needed(said, i) for i in key}))
                )


def figure_items(cell):
    options = directives(cell)
    for output in images(cell) if "sliders" not in options else []:
        if svg := output.data.get("image/svg+xml"):
            source = "image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        else:
            source = "image/png;base64," + output.data["image/png"].strip()
        image = f'<img src="data:{source}" alt="{escape(options.get("fig-alt", ""))}">'
        caption = render(options.get("fig-cap", ""), inline=True)
        yield Item(
            f"<figure>{image}<figcaption>{caption}</figcaption></figure>", ROOM - 2.5, "figure"
        )


def table_items(cell, prose):
    """A printed table that is small enough to show, after the words that introduce it."""
    printed = "".join(output.get("text", "") for output in cell.outputs).rstrip()
    lines = printed.count("\n") + 1
    if 3 <= lines <= 10:
        said = lead_in([None, *outside_proofs(passages(prose))][-1])
        words = item(bullets(sentence for sentence in said[-2:] if not KEY.search(sentence)))
        yield Item(f"{words.html}<pre>{escape(printed)}</pre>", words.height + lines, "table")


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
            items += [*table_items(cell, prose), *figure_items(cell)]
        elif title == SUMMARY:
            items += [item(block.text) for block in passages(prose) if block.kind == "bullet_list"]
        else:
            items += text_items(prose)
    for items in found.values():  # where a figure shows the result, its tables are only checks
        if any(item.kind == "figure" for item in items):
            items[:] = [item for item in items if item.kind != "table"]
    return found


def packed(items):
    """The items, in order, in groups that each fit a slide."""
    groups = []
    for new in items:
        if not groups or sum(old.height for old in groups[-1]) + new.height > ROOM:
            groups.append([])
        groups[-1].append(new)
    return groups


def chapter_slides(cells, chosen=()):
    """A title slide, and then the chosen sections, or else all of them."""
    heading, opening, *_ = passages(f"{cells[0].source}\n\n{cells[1].source}")
    name = heading.text.removeprefix("# ")
    question = render("".join(opening.text.rpartition("?")[:2]))  # the opening, up to its question
    yield f'<section class="title"><h1>{render(name, True)}</h1>{question}</section>'
    found = sections(cells)
    if missing := set(chosen) - set(map(slug, found)):
        raise ValueError(f'Chapter "{name}" has no section {", ".join(sorted(missing))}')
    for title, items in found.items():
        if not chosen or slug(title) in chosen:
            for group in packed(items):
                yield (
                    f'<section><h2>{render(title, True)}</h2><div class="body">'
                    f"{''.join(item.html for item in group)}</div>"
                    f"<footer>{render(name, True)}</footer></section>"
                )


def deck(title, slides, stylesheet):
    """A page that shows the slides. It loads KaTeX's script from the folder beside it."""
    template = Template(TEMPLATE.read_text(encoding="utf-8"))
    return template.substitute(title=escape(title), slides="\n".join(slides), stylesheet=stylesheet)
