"""Sphinx settings."""

project = "sklearn_destor"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "numpydoc"]
exclude_patterns = ["_build", "_templates"]
templates_path = ["_templates"]
myst_heading_anchors = 3
autodoc_default_options = {"members": True, "inherited-members": "BaseEstimator"}
# scikit-learn documents these itself, with links that only its own site resolves.
_routing = [f"set_{method}_request" for method in ("fit", "score", "transform")]
autodoc_default_options["exclude-members"] = ", ".join(
    [*_routing, "set_output", "get_metadata_routing"]
)
autodoc_typehints = "none"
numpydoc_show_class_members = False
html_theme = "furo"
html_show_copyright = False
