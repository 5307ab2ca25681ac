"""What the site, the students' copies and the slides make of a notebook."""

import re

import nbformat
import pytest
from nbformat.v4 import new_code_cell, new_markdown_cell, new_output

from docs.publish import handouts, lecture, slides
from docs.publish.cells import chapters, read
from docs.publish.pages import Page
from docs.publish.references import anchor, mentions, passages, replace_mentions

LESSON = r"""## A section

Some prose that no slide needs. The sum is

$$
a + b, \tag{3.1}
$$

where $a$ is small. More prose.

**Theorem 3.1 (sums).** If $a$ is small then

$$
a + b \approx b.
$$

Prose after the theorem.

> **Algorithm 3.1 (adding).**
>
> 1. Add.
"""


def chapter():
    figure = new_output("display_data", {"image/png": "AAAA"})
    return [
        new_markdown_cell("# 3. Sums"),
        new_markdown_cell("We add. Does it help?"),
        new_code_cell("#| default_exp _base.sums"),
        new_code_cell("#| export\ndef plumbing(): ..."),
        new_code_cell("#| export\n#| code-fold: show\ndef subject(): ..."),
        new_code_cell("#| hide\nassert hidden"),
        new_markdown_cell(LESSON),
        new_code_cell(
            '#| fig-cap: "It rises: see (3.1)."\n#| fig-alt: "A line."\nplot()',
            outputs=[figure],
        ),
        new_code_cell("#| sliders\ninteract(plot)"),
        new_markdown_cell("## Exercises\n\n**Exercise 1.** Add.\n\n**Exercise 2.** Subtract."),
        new_markdown_cell("### Solutions\n\n**Solution 1.** First secret."),
        new_code_cell("# Solution 2\nsecond_secret()"),
        new_code_cell("third_secret()"),
    ]


class Brackets:
    def all(self, text):
        return replace_mentions(text, lambda label, words: f"<{anchor(label)}>")

    def optional(self, label, words):
        return ""


@pytest.mark.parametrize(
    ("text", "labels"),
    [
        ("By Theorem\n3.1 and (14.2).", ["Theorem 3.1", "(14.2)"]),
        ("Lemmas A.1, A.2 and A.10", ["Lemma A.1", "Lemma A.2", "Lemma A.10"]),
        ("Corollaries 7.1 and 7.3", ["Corollary 7.1", "Corollary 7.3"]),
        ("## Proof of Theorem 3.1", ["Theorem 3.1"]),
        ("**Theorem 3.1 (name).** By (2.1),", ["(2.1)"]),
        ("the paper's Theorem 7, the paper's (2.3), a step (0.5)", []),
        ("(Hall and Heyde, 1980, Theorem 2.18 and Corollary 3.1), and (2.1)", ["(2.1)"]),
        ("$f(1.5)$, `g (1.5)`, [Theorem 3.1](03_martingale.ipynb), | 12 (3.4) |", []),
        ("```\nTheorem 3.1\n```\n\n$$\n(1.5)^2\n$$", []),
    ],
)
def test_what_is_a_reference(text, labels):
    assert mentions(text) == labels


def test_a_statement_ends_with_its_last_sentence():
    boxes = {block.kind: block.text for block in passages(LESSON)}
    assert boxes["statement"].endswith("a + b \\approx b.\n$$")
    assert boxes["algorithm"] == "**Algorithm 3.1 (adding).**\n\n1. Add."


def test_a_page():
    cells = list(Page(Brackets(), 3).cells(chapter()))
    page = "\n".join(cell.source for cell in cells)
    assert re.findall(r'id="(.*?)"', page) == ["equation-3-1", "theorem-3-1", "algorithm-3-1"]
    assert re.findall(r'"exported"( open)?>.*<code>(\w+)', page) == [
        ("", "plumbing"),
        (" open", "subject"),
    ]
    assert "hidden" not in page and "interact" not in page and "has sliders" in page
    folds = re.findall(r'"solution">.*?</summary>(.*?)</details>', page, re.DOTALL)
    assert [fold.split() for fold in folds] == [
        ["First", "secret."],
        ["second_secret()", "third_secret()"],
    ]
    assert [cell.metadata.mystnb for cell in cells if "mystnb" in cell.metadata] == [
        {
            "figure": {"caption": "**Figure 3.1.** It rises: see <equation-3-1>."},
            "image": {"alt": "A line."},
        }
    ]


def test_a_students_copy_keeps_all_that_runs_but_the_solutions():
    copy = "\n".join(cell.source for cell in handouts.chapter_cells(chapter()))
    assert "secret" not in copy and "Solution" not in copy and "#|" not in copy
    assert all(kept in copy for kept in ["plumbing", "hidden", "interact", "Exercise 2", "rises"])


def test_the_handouts_hold_no_solution_and_no_broken_link(tmp_path):
    handouts.write(tmp_path)
    paths = [*tmp_path.glob("nbs/*.ipynb"), *tmp_path.glob("docs/assignments/*.ipynb")]
    assert len(paths) == len(chapters()) + 2 + 4  # the front page, the proofs, the assignments
    for path in paths:
        nbformat.validate(notebook := read(path))
        text = "\n".join(cell.source for cell in notebook.cells)
        assert not re.search(r"(# |\*\*)Solution|ANSWER", text), path.name
        links = re.findall(r"\]\(([\w./]+\.(?:ipynb|md|rst))", text)
        assert all((path.parent / link).exists() for link in links), path.name


def test_slides_hold_the_mathematics_and_not_the_prose():
    deck = "".join(slides.chapter_slides(chapter()))
    kept = ["Does it help?", "The sum is", "is small.", "Theorem 3.1", "Algorithm 3.1", "A line."]
    assert all(words in deck for words in kept)
    assert not re.search("More prose|Prose after|secret|Exercise|plot", deck)


def test_a_slide_keeps_the_start_of_a_paragraph_and_its_tables():
    text = "## More\n\nTake a and b. Then **either of them will do**. Aside.\n\nSee the paper.\n\n"
    table = "| Sum | Gain |\n|---|---|\n| a + b | 7 |"
    deck = "".join(slides.chapter_slides([*chapter()[:2], new_markdown_cell(text + table)]))
    assert all(words in deck for words in ["Take a and b.", "<td>7</td>", "Belomestny"])
    assert "Aside" not in deck


def lecture_of(*passages):
    links = [f"[{passage}](x.ipynb)" if ": " in passage else passage for passage in passages]
    text = "\n\n".join(["## A slide", *links])
    return "".join(lecture.slides(text, {lecture.SOURCE.parent / "x.ipynb": chapter()}))


def test_a_lecture_borrows_by_name():
    deck = lecture_of("equation: a + b,", "figure: It rises", "statement: adding")
    assert all(words in deck for words in ["tag{3.1}", "A line.", "Add.", "Chapter 3. Sums"])
    assert "Theorem" not in deck


@pytest.mark.parametrize(
    ("asked", "message"),
    [
        ("statement: products", r"has 0\. Use words from one of:\s+Theorem 3.1 \(sums\)"),
        ("statement: 3.1", "has 2"),
        ("figure: It rises", r"refers to \(3.1\), which has not been shown"),
        ("By Theorem 3.1.", "refers to Theorem 3.1"),
    ],
)
def test_a_lecture_says_what_it_cannot_find(asked, message):
    with pytest.raises(lecture.LectureError, match=message):
        lecture_of(asked)


def test_the_lecture_finds_all_that_it_borrows():
    text = lecture.SOURCE.read_text(encoding="utf-8")
    cells = {path: read(path).cells for path in lecture.chapters_of(text)}
    deck = list(lecture.slides(text, cells))
    assert "arXiv:1903.07373" in deck[0] and len(deck) == len(re.findall("^#", text, re.MULTILINE))
    assert "".join(deck).count("<figure>") == text.count("[figure:")
    assert not re.findall(r"Chapters? \d+", re.sub("<footer>.*?</footer>", "", "".join(deck)))


def test_the_lectures_code_runs():
    (example,) = re.findall(r"```python\n(.*?)```", lecture.SOURCE.read_text("utf-8"), re.DOTALL)
    exec(example.replace("x0=0.0", "x0=0.0, rng=0"), scope := {})
    assert scope["poisson"].variance_reduction > scope["paper"].variance_reduction > 1


def test_every_chapter_makes_slides():
    assert all(len(slides.chapter_slides(read(path).cells)) > 3 for path in chapters().values())
