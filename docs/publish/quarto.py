"""What nbdev does to each cell before Quarto sees it. pyproject.toml names it in `doc_procs`."""

import re

OUTSIDE = re.compile(r"\[([^]\[]*)\]\((?!\w+:)[^)#\s]+\.(?:md|rst|py)(?:#[^)]*)?\)")


def for_quarto(cell):
    """Fold the library's code, which nbdev would drop, and unlink the manual, which is not here."""
    if cell.cell_type == "markdown":
        cell.source = OUTSIDE.sub(r"\1", cell.source)
    elif cell.directives_.keys() & {"default_exp", "exporti"}:
        del cell["source"]
    elif "export" in cell.directives_:
        fold = "" if "code-fold" in cell.directives_ else "#| code-fold: true\n"
        cell.source = f'{fold}#| code-summary: "Library code"\n{cell.source}'
