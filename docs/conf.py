"""The site. Its source folder is the repository, so a link that works there works here."""

import configparser
import sys
from importlib import import_module
from pathlib import Path

ROOT = Path(__file__).parents[1]
sys.path.insert(0, str(ROOT))

settings = configparser.ConfigParser()
settings.read(ROOT / "settings.ini", encoding="utf-8")
project = html_title = settings["DEFAULT"]["lib_name"]
release = import_module("madcv_nb").__version__
author = "The madcv-nb developers"

extensions = [
    "myst_nb",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_copybutton",
    "sphinxcontrib.katex",
    "docs.publish.site",
]
root_doc = "nbs/index"
include_patterns = ["nbs/**.ipynb", "docs/*.md", "docs/**.rst", "README.md", "CONTRIBUTING.md"]
exclude_patterns = [".*", "**/.ipynb_checkpoints", "docs/_build"]

nb_execution_mode = "off"  # notebooks are committed with their outputs, and the tests run them
nb_merge_streams = True
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3

copybutton_selector = "div:not(.output) > div.highlight pre"
copybutton_prompt_text = r">>> |\.\.\. "
copybutton_prompt_is_regexp = True

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
napoleon_use_ivar = True
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "sphinx_book_theme"
html_theme_options = {
    "home_page_in_toc": True,
    "navbar_persistent": [],  # the sidebar already has a search button
    "use_download_button": False,
    "use_fullscreen_button": False,
    "footer_content_items": ["extra-footer.html"],
    "extra_footer": f"{project} {release}. {settings['DEFAULT']['description']}.",
}
html_static_path = ["_static"]
html_css_files = ["book.css"]
html_js_files = ["book.js"]
html_extra_path = ["index.html"]
html_copy_source = False
