"""Sphinx's settings."""

import jaxmc

project = "jaxmc"
release = jaxmc.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "scripts.website.docstrings"]

myst_heading_anchors = 6  # The anchors that repository browsers give to headings.
smartquotes = False  # They would turn --option into a dash.
highlight_language = "text"

default_role = "literal"
add_module_names = False
autodoc_typehints = "none"
autodoc_preserve_defaults = True
napoleon_attr_annotations = False
napoleon_numpy_docstring = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"jaxmc {release}"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_copy_source = False
html_show_copyright = False
html_domain_indices = False
html_use_index = False
