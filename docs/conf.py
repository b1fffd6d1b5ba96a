"""Sphinx's settings for the manual. `make docs` builds it into build/docs, with no network."""

import re
from importlib import metadata
from pathlib import Path

from docutils import nodes
from pydantic import BaseModel
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.transforms import SphinxTransform
from sphinx.util import logging

project = "Loopwright"
release = metadata.version("loopwright")

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
myst_heading_anchors = 4  # the same anchors as on a git host
smartquotes = False  # it would turn the two hyphens of a flag into a dash
highlight_language = "text"

default_role = "literal"  # `name` in a docstring is code, as in Markdown
autodoc_default_options = {"members": True, "undoc-members": True, "exclude-members": "model_config"}
autodoc_member_order = "bysource"
autodoc_inherit_docstrings = False
autodoc_preserve_defaults = True
napoleon_google_docstring = False
napoleon_use_ivar = True
python_maximum_signature_line_length = 90
add_module_names = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = "Loopwright"
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_copyright = False
html_copy_source = False

_REMOTE = re.compile(r'<(?:script|link|img|iframe)\b[^>]*\b(?:src|href)="((?:https?:)?//[^"]*)')


def refuse_remote_resources(app: Sphinx, error: Exception | None) -> None:
    """Plant networks have no internet. A formula, for one, would make Sphinx load MathJax from a CDN."""
    for page in Path(app.outdir).rglob("*.html"):
        for address in _REMOTE.findall(page.read_text(encoding="utf-8")):
            logging.getLogger(__name__).warning("%s loads %s from the network", page, address)


def tidy_signature(
    app: Sphinx,
    kind: str,
    name: str,
    value: object,
    options: object,
    signature: str | None,
    result: str | None,
) -> tuple[str | None, str | None]:
    """A file model's signature would spell out every validator. Its keys are listed below it anyway."""
    if isinstance(value, type) and issubclass(value, BaseModel):
        return "(**keys)", None
    return signature and re.sub(r"<(factory|function \w+)>", "...", signature), result


def drop_tuple_notes(
    app: Sphinx, kind: str, name: str, value: object, options: object, lines: list[str]
) -> None:
    """Python gives each undocumented field of a named tuple a docstring that says nothing."""
    lines[:] = [line for line in lines if not line.startswith("Alias for field number")]


def hide_validators(app: Sphinx, domain: str, kind: str, content: addnodes.desc_content) -> None:
    """A key's type would spell out its validators. The pages on the files give it in a user's words."""
    for annotation in list(content.parent[0].findall(addnodes.desc_annotation)):
        if re.search(r"Annotated\[|PydanticUndefined", annotation.astext()):
            annotation.parent.remove(annotation)


class AbsoluteValues(SphinxTransform):
    """In a docstring, |x| is an absolute value, and not one of reStructuredText's substitutions."""

    default_priority = 200  # just before substitutions are made

    def apply(self, **_: object) -> None:
        for node in list(self.document.findall(nodes.substitution_reference)):
            node.replace_self(nodes.Text(f"|{node.astext()}|"))


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", tidy_signature)
    app.connect("autodoc-process-docstring", drop_tuple_notes)
    app.connect("object-description-transform", hide_validators)
    app.add_transform(AbsoluteValues)
    app.connect("build-finished", refuse_remote_resources)
