"""Sphinx's settings. The pages are plain Markdown, and what only a site can show is added as they are read."""

import re
from typing import Any

from pygments.lexers.special import TextLexer

import pkvn
from pkvn.case.keys import described_keys

project, release = "pkvn", pkvn.__version__
html_theme, html_show_copyright = "furo", False
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx.ext.mathjax"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "literal"
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def _keys_table() -> str:
    rows = (f"| `{key}` | {default and f'`{default}`'} | {meaning} |" for key, default, meaning in described_keys())
    return "\n".join(["| key | default | meaning |", "|---|---|---|", *rows])


def _public_names() -> str:
    def entry(name: str) -> str:
        if not isinstance(item := getattr(pkvn, name), type):
            return f".. autofunction:: pkvn.{name}"
        if name == "Case":  # its keys have a page of their own, and pydantic's members are not public
            return ".. autoclass:: pkvn.Case()\n   :members: as_dict"
        inherited = "" if issubclass(item, Exception) else "\n   :inherited-members:"
        return f".. autoclass:: pkvn.{name}\n   :members:{inherited}"

    return "\n\n".join(["```{eval-rst}", *map(entry, sorted(pkvn.__all__, key=str.swapcase)), "```"])


def _expand(_: Any, name: str, source: list[str]) -> None:
    page = source[0].replace("<!-- keys -->", _keys_table()).replace("<!-- public names -->", _public_names())
    script = r"^\[.*\]\((gallery/\w+\.(py|sh))\)$"
    source[0] = re.sub(script, r"```{literalinclude} \1\n:language: \2\n```", page, flags=re.MULTILINE)


def setup(app: Any) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _expand)
