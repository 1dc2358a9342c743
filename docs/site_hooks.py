"""What MkDocs needs beyond its settings: the README as home page, and our docstrings as Markdown."""

import re
from itertools import takewhile
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

README = Path(__file__).parents[1] / "README.md"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the README as the home page, with its links made relative to docs/."""
    text = README.read_text(encoding="utf-8").replace("](docs/", "](")
    files.append(File.generated(config, "index.md", content=text))
    return files


class PlainDocstrings(griffe.Extension):
    """Lets the Python reference show what the source says in plain text and in comments."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        """Turn lines such as `buses: ids or names` into a list, which Markdown would run together."""
        if obj.docstring:
            obj.docstring.value = re.sub(
                r"^(\w+(?:, \w+)*): ",
                lambda found: "- `" + found[1].replace(", ", "`, `") + "`: ",
                obj.docstring.value,
                flags=re.MULTILINE,
            )

    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """Describe a field by the `#:` lines above it, or else by the comment beside it."""
        if attr.labels == {"instance-attribute"}:
            attr.value = None  # how `__init__` computes it says nothing to a user
        if attr.docstring or not attr.lineno:
            return
        lines = [line.strip() for line in attr.lines_collection[attr.filepath]]
        above = list(takewhile(lambda line: line.startswith("#:"), reversed(lines[: attr.lineno - 1])))
        comment = " ".join(line.removeprefix("#: ") for line in reversed(above))
        if text := comment or lines[attr.lineno - 1].partition("  # ")[2]:
            attr.docstring = griffe.Docstring(text, parent=attr)
