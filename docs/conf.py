"""Builds the manual as a website: sphinx-build -W docs site. The pages stay plain Markdown."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import bepjax

project, release = "bepjax", bepjax.__version__
extensions = ["myst_parser"]
html_theme, html_title, html_show_copyright = "furo", "bepjax", False
myst_enable_extensions, myst_heading_anchors = ["dollarmath"], 3

_GENERATED = Path(__file__).with_name("functions.md")
_ARGUMENT = re.compile(r"^(\*{0,2}\w+(?:(?:, | or | and )\w+)*): ", re.MULTILINE)


def with_contents(app: Any, page: str, source: list[str]) -> None:
    """Make the sidebar from the sections and links of the index."""
    if page != "index":
        return
    api = "- [The Python interface](api.md)\n"
    source[0] = source[0].replace(api, f"{api}- [Functions and classes]({_GENERATED.name})\n")
    for title, section in re.findall(r"^## (.*)\n([^#]*)", source[0], re.MULTILINE):
        entries = "\n".join(f"{name} <{file}>" for name, file in re.findall(r"\[(.*?)\]\((.*?)\.md\)", section))
        source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n{entries}\n```\n"


def as_markdown(docstring: str) -> str:
    """Make a list of the lines "name: meaning", and a code block of the example."""
    text, prompt, example = docstring.partition(">>>")
    text = _ARGUMENT.sub(r"- `\1`: ", re.sub(r"\n {2,}", " ", text))
    text = re.sub(r"`[^`]*`|[*<$]", lambda found: found[0] if len(found[0]) > 1 else "\\" + found[0], text)
    return text + (f"\n```pycon\n{prompt}{example}\n```\n" if prompt else "\n")


def described(name: str, item: Any, depth: int) -> Iterator[str]:
    yield f"{'#' * depth} `{name}`\n"
    if inspect.isfunction(item) or (inspect.isclass(item) and not issubclass(item, BaseException)):
        found = inspect.signature(item)
        arguments = [each.replace(annotation=each.empty) for each in found.parameters.values() if each.name != "self"]
        call = name + str(found.replace(parameters=arguments, return_annotation=found.empty))
        yield "```text\n" + textwrap.fill(call, 90, subsequent_indent="    ") + "\n```\n"
    yield as_markdown(inspect.getdoc(item) or "")


def section(module: ModuleType, in_the_manual: set[str]) -> Iterator[str]:
    """Describe each exported name, and those members of a class that the page of the interface lists."""
    yield f"## {module.__name__}\n"
    for name in module.__all__:
        item = getattr(module, name)
        if not callable(item) or (module is not bepjax and item is getattr(bepjax, name, None)):
            continue
        yield from described(name, item, 3)
        for member in sorted(in_the_manual & set(dir(item))) if inspect.isclass(item) else ():
            own = getattr(item, member)
            if (inspect.isfunction(own) or isinstance(own, property)) and own.__doc__:
                yield from described(f"{name}.{member}", own, 4)


def setup(app: Any) -> None:
    listed = set(re.findall(r"`\.?([a-zA-Z]\w*)", _GENERATED.with_name("api.md").read_text(encoding="utf-8")))
    parts = [part for module in (bepjax, bepjax.fixedpoint, bepjax.plot) for part in section(module, listed)]
    _GENERATED.write_text("\n".join(["# Functions and classes\n", *parts]), encoding="utf-8")
    app.connect("source-read", with_contents)
    app.connect("build-finished", lambda *_: _GENERATED.unlink())
