"""On the site, each table of api.md is followed by the docstrings of the names in it."""

import re


def _with_docstrings(table):
    cells = [line.split("|")[1] for line in table[0].splitlines()]
    names = [name for cell in cells for name in re.findall(r"`([\w.]+)", cell)]
    return table[0] + "".join(f"\n::: lindflow.{name}\n" for name in names)


def on_page_markdown(markdown, page, **_):
    return re.sub(r"(?:^\|.*\n)+", _with_docstrings, markdown, flags=re.M) if page.file.name == "api" else markdown
