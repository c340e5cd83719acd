"""The manual as a site: `sphinx-build docs build/site`, with the `docs` extra installed.

The pages are plain Markdown, so that they also read well on a forge. The functions at the end add
what only the site needs.
"""

import os
import re
import warnings

from sphinx.application import Sphinx

import nrr_torch

project = "nrr-torch"
release = nrr_torch.__version__
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]

html_theme = "furo"
html_title = "nrr-torch"
html_static_path = ["site.css"]
html_css_files = ["site.css"]
html_show_copyright = False
html_copy_source = False
highlight_language = "text"
# Dashes only: a curled quote would spoil a value such as "binary" for copying.
smartquotes_action = "D"

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
# As on GitHub, a formula may neither start nor end with a space, so "$HOME and $PATH" is text.
myst_dmath_allow_space = False
myst_fence_as_directive = ["math"]

# Docstrings put code between single backticks.
default_role = "literal"
autodoc_typehints = "none"
napoleon_use_param = False
napoleon_use_rtype = False
napoleon_custom_sections = [("Attributes", "params_style")]
toc_object_entries_show_parents = "hide"

sphinx_gallery_conf = {
    "examples_dirs": "../examples/gallery",
    "gallery_dirs": "gallery",
    "within_subsection_order": "FileNameSortKey",
    "abort_on_example_error": True,
    "download_all_examples": False,
    "write_computation_times": False,
    "min_reported_time": 600,
    "show_signature": False,
    "capture_repr": (),
    "thumbnail_size": (640, 300),
    "image_srcset": ["2x"],
}
# So an example that does not converge fails the build.
warnings.filterwarnings("error", category=nrr_torch.NrrWarning)
# A fit takes every core that it may use. On a busy machine the threads of these small fits mostly
# wait for each other, which makes the build several times slower.
if hasattr(os, "sched_setaffinity"):
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def add_contents(app: Sphinx, page: str, source: list[str]) -> None:
    """Make the sidebar from the front page: a part for each section whose table lists pages."""
    if page != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        links = re.findall(r"^\| \[(.+?)\]\((.+?)\.(?:md|rst)\)", section, re.MULTILINE)
        if links:
            entries = "\n".join(f"{title} <{target}>" for title, target in links)
            source[0] += f"\n```{{toctree}}\n:caption: {caption}\n:hidden:\n\n{entries}\n```\n"


def link_to_gallery(app: Sphinx, page: str, source: list[str]) -> None:
    """Point links to the examples' source files at the pages that are made from them."""
    text = re.sub(r"\(\.\./examples/gallery/(\w+)\.py\)", r"(gallery/\1.rst)", source[0])
    source[0] = re.sub(r"\(\.\./examples/gallery/?\)", "(gallery/index.rst)", text)


def link_docstring_to_pages(
    app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Turn a docstring's mention of docs/NAME.md into a link."""
    lines[:] = [re.sub(r"`?docs/([\w-]+)\.md`?", r":doc:`/\1`", line) for line in lines]


def setup(app: Sphinx) -> None:
    app.connect("source-read", link_to_gallery)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", link_docstring_to_pages)
