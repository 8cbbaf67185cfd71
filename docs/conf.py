"""The site that `make docs` builds: the README, and the pages and notebooks in the order of its map."""

import inspect
import re
from typing import Any

import jaxmc

project = html_title = "jaxmc"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc, include_patterns = "README", ["README.md", "CHANGELOG.md", "docs/*.md", "notebooks/*.ipynb"]
html_theme, html_show_copyright = "furo", False
html_static_path, html_css_files = ["site.css"], ["site.css"]
myst_heading_anchors, myst_enable_extensions = 4, ["dollarmath"]
smartquotes = False  # The statuses' messages hold code, which would not run with curly quotes.
nb_execution_mode = "off"
default_role, highlight_language = "code", "python"
autodoc_typehints, autodoc_member_order, autodoc_inherit_docstrings = "none", "bysource", False
napoleon_use_ivar, napoleon_use_param, napoleon_attr_annotations = True, False, False
napoleon_numpy_docstring = False

# The members of every other class serve the engine, and are internal.
_OPEN_CLASSES = {"Result", "Estimate", "Greeks", "Population", "TailRisk", "GradientCheck", "Policy"}
_OPEN_CLASSES |= {"CustomModel", "CustomPayoff", "CustomMethod"}
_CONSTRUCTORS = {"from_implied", "from_zero_rates"}
_SECTION = re.compile(r"(Args|Attributes|Raises|Returns|Example):")


def _add_contents(_: Any, name: str, source: list[str]) -> None:
    """The navigation is the README's map: a group for each heading under "Manual", and a page for each row."""
    if name == root_doc:
        for group in source[0].partition("\n## Manual\n")[2].split("\n### ")[1:]:
            caption = group.partition("\n")[0]
            pages = re.findall(r"^\| \[.*?\]\(([\w/-]+)\.(?:md|ipynb)\)", group, re.MULTILINE)
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def _from_plain_text(*arguments: Any) -> None:
    """A docstring is plain text, in which a formula is indented, and | and * are mathematics."""
    lines, converted, is_prose = arguments[-1], [], True
    for before, line in zip(["", *lines], lines, strict=False):
        is_prose = not _SECTION.fullmatch(line) if line[:1].strip() else is_prose
        if is_prose and line.startswith(" ") and not before.strip() and converted[-2:-1] and converted[-2][:1] != " ":
            converted += [".. code-block:: text", ""]
        is_literal = (is_prose and line.startswith(" ")) or line.lstrip().startswith((">>>", "..."))
        pieces = line.split("`")
        pieces[::2] = pieces[::2] if is_literal else [re.sub(r"[|*]", r"\\\g<0>", piece) for piece in pieces[::2]]
        # Markup must be set apart from what follows it, as in `price`'s.
        converted.append(line if is_literal else re.sub(r"(`[^`\s][^`]*`)(?=\w)", r"\1\\ ", "`".join(pieces)))
    lines[:] = converted


def _without_types(_: Any, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    """Napoleon takes what stands before a colon for the type of a property or a result, so give it an empty one."""
    for index, (before, line) in enumerate(zip(["", *lines], lines, strict=False)):
        if before == "Returns:" or (index == 0 and kind == "property"):
            lines[index] = re.sub(r"^ *", r"\g<0>: ", line)


def _list_statuses(_: Any, kind: str, name: str, member: Any, options: Any, lines: list[str]) -> None:
    if member is jaxmc.Status:
        lines[2:2] = ["Attributes:", *(f"    {status.name}: {status.message}" for status in member), ""]


def _signature(_: Any, kind: str, name: str, member: Any, options: Any, text: str | None, *rest: Any) -> Any:
    """Equinox prints a default method with all its insides, and its metaclass hides a constructor's arguments."""
    if kind != "class":
        return (re.sub(r"(?<=method=)(\w+)\((?:[^()]|\(.*?\))*\)", r"\1()", text), None) if text else None
    # A result, or a class to inherit from, is not called.
    if member.__name__ in {*_OPEN_CLASSES, "Status"} or not inspect.isfunction(member.__init__):
        return "", None
    given = list(inspect.signature(member.__init__).parameters.values())[1:]
    public = (argument.replace(annotation=argument.empty) for argument in given if argument.name[0] != "_")
    return str(inspect.Signature(list(public))), None


def _is_internal(_: Any, kind: str, name: str, member: Any, is_skipped: bool, options: Any) -> bool:
    if is_skipped or kind == "module" or name in _CONSTRUCTORS:
        return is_skipped
    owner = getattr(getattr(member, "fget", member), "__qualname__", "").partition(".")[0]
    return owner not in _OPEN_CLASSES and type(member).__name__ != "Status"


def setup(app: Any) -> None:
    app.connect("source-read", _add_contents)
    for priority, rewrite in enumerate((_list_statuses, _from_plain_text, _without_types)):
        app.connect("autodoc-process-docstring", rewrite, priority=priority)
    app.connect("autodoc-process-signature", _signature)
    app.connect("autodoc-skip-member", _is_internal)
