"""Sphinx's settings."""

project = "firefrac"
extensions = ["sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
exclude_patterns = ["_build"]
html_theme = "nature"
html_show_copyright = False
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True
