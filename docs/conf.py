from importlib.metadata import version as installed

project = "timo_sc"
author = "the timo_sc developers"
copyright = f"2026, {author}"
release = installed("timo_sc")

extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.autosummary", "sphinx.ext.napoleon", "sphinx_copybutton"]
exclude_patterns = ["_build", "**/.ipynb_checkpoints"]
default_role = "literal"
myst_heading_anchors = 3
nb_execution_mode = "off"  # the notebooks carry their outputs, and .ci/run executes them
autodoc_typehints = "none"
autosummary_generate = True
napoleon_custom_sections = ["Return value"]
napoleon_google_docstring = False
copybutton_prompt_text = ">>> "

html_theme = "furo"
html_title = f"timo_sc {release}"


def _returns_as_prose(app, what, name, obj, options, lines):
    """Returns sections are prose here, which napoleon would parse as a list of names and types."""
    for i, line in enumerate(lines[:-1]):
        if line == "Returns" and lines[i + 1] == "-------":
            lines[i : i + 2] = ["Return value", "------------"]


def setup(app):
    app.connect("autodoc-process-docstring", _returns_as_prose, priority=400)
