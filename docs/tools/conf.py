"""The Sphinx configuration of the manual. `make docs` builds it from the root of the repository.

The pages are plain Markdown, with nothing in them that only Sphinx can read. The functions here add what a site needs.
"""

import re
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx import addnodes

import torchbffg

project, release = "torchbffg", torchbffg.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "docs/index"
include_patterns = ["docs/**", "CHANGELOG.md"]
exclude_patterns = [".*", "build", "results"]
default_role = "literal"
smartquotes = False

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
add_module_names = False
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 90
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"torchbffg {release}"
html_math_renderer = "mathml"
html_static_path, html_css_files = ["static"], ["wide.css"]
html_show_copyright = html_copy_source = False
html_show_search_summary = False  # a browser cannot fetch the summaries if the site is opened from disk

_LINK = re.compile(r"(?m)^- \[.+?\]\((.+?)\.md\)")


def add_contents(app, name, source):
    """Make the sidebar from the lists of links in the index, and put the docstrings' pages under the list of names."""
    if name == root_doc:
        for section in source[0].split("\n## ")[1:]:
            if pages := _LINK.findall(section):
                entries = "\n".join(pages)
                source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}\n```\n"
    elif name == "docs/reference/api":
        source[0] += "\n```{toctree}\n:hidden:\n:glob:\n\npython/*\n```\n"


def link_public_names(app, tree):
    """Turn code such as `Diffusion` or `plot.paths` into a link to its entry in the reference."""
    for code in list(tree.findall(nodes.literal)):
        name = re.fullmatch(r"(?:torchbffg\.|bffg\.)?([A-Za-z_.]+)(\(.*\))?", code.astext())
        is_free = not isinstance(code.parent, nodes.reference | nodes.title | addnodes.pending_xref)
        if name and name[1] != "guide" and is_free:  # most mentions of `guide` are of an argument
            link = addnodes.pending_xref("", refdomain="py", reftype="obj", reftarget=f"torchbffg.{name[1]}")
            code.replace_self(link)
            link += code


def escape_stars(app, kind, name, value, options, lines):
    """In a shape such as [*batch, d], the star would otherwise start italics."""
    lines[:] = [re.sub(r"(?<=[\[ ])\*(?=[a-z]+[,\]])", r"\\*", line) for line in lines]


def skip_tuple_fields(app, kind, name, value, skip, options):
    """Python describes each field of a named tuple as an "Alias for field number", and the class says more."""
    return True if str(value.__doc__).startswith("Alias for field number") else None


def write_formula(writer, node):
    """Browsers draw MathML themselves, so the site needs no script or font from elsewhere."""
    is_block = isinstance(node, nodes.math_block)
    formula = convert(node.astext(), display="block" if is_block else "inline")
    writer.body.append(f'<div class="math-wrapper">{formula}</div>' if is_block else formula)
    raise nodes.SkipNode


def write_front_door(app, error):
    (Path(app.outdir) / "index.html").write_text(f'<meta http-equiv="refresh" content="0; url={root_doc}.html">\n')


def setup(app):
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", escape_stars)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("doctree-read", link_public_names)
    app.connect("build-finished", write_front_door)
    app.add_html_math_renderer("mathml", (write_formula, None), (write_formula, None))
