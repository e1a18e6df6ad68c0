"""Parsing TOML, with advice on the habits of other languages that it does not allow."""

import json
import re
import tomllib
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

from lindflow._errors import ModelError
from lindflow._files.model.values import within
from lindflow._files.text import parse_number, plain_signs, read_bytes, read_text
from lindflow._summary import plain

_LONGEST_MENDED = 400
_QUOTED = r""""[^"]*"|'[^']*'|#.*"""
_QUOTES = str.maketrans("“”„‘’＝", '"""\'\'=')
_NUMBER = r"[-+]?[0-9.]+(?:[eE][-+]?[0-9]+)?"
_ITEM_ENDS = r"(?=\s*(?:[,\]}#]|$))"


def _sub(pattern: str, replacement: Callable[[re.Match[str]], str]) -> Callable[[str], str]:
    """A change that spares strings and comments."""

    def change(line: str) -> str:
        either = f"{pattern}|(?P<spared>{_QUOTED})"
        return re.sub(either, lambda found: found["spared"] or replacement(found), line)

    return change


def _is_value(text: str) -> bool:
    return _first_bad_line(f"value = {text}") is None


def _respelt_number(found: re.Match[str]) -> str:
    number = None if _is_value(found[2]) else parse_number(found[2])
    if not isinstance(number, float):
        return found[0]
    return found[1] + (str(int(number)) if found[2].isdigit() else repr(number))


def _quoted_text(found: re.Match[str]) -> str:
    is_list = re.fullmatch(rf"{_NUMBER}(?:[\s;]+{_NUMBER})+", found[2])
    return found[0] if is_list or _is_value(found[2]) else found[1] + json.dumps(found[2], ensure_ascii=False)


def _bracketed(found: re.Match[str]) -> str:
    return f"= [{', '.join(re.findall(_NUMBER, found[1]))}]"


_ITEM = r"""([=\[,]\s*|^\s+)([^\s=,\[\]{}"'#](?:[^=,\[\]{}"'#]*[^\s=,\[\]{}"'#])?)""" + _ITEM_ENDS

# Each is applied on top of those before it, until the line parses.
_MENDS: list[tuple[str, Callable[[str], str]]] = [
    ("Spaces, signs and quotes must be the plain ones", lambda line: plain_signs(line).translate(_QUOTES)),
    ("A comment starts with #", _sub(r"(?:^|(?<=\s))(?:%|!|//|;)(?=\s*[^\s0-9.+-])", lambda _: "#")),
    ("A line ends without a semicolon", _sub(r"\s*;\s*$", lambda _: "")),
    ("A key is followed by =", _sub(r"(^\s*|[{,]\s*)(\w+)\s*:=?\s*(?=[^\\/])", lambda m: f"{m[1]}{m[2]} = ")),
    (
        "A key with commas needs quotes",
        _sub(r"^(\s*)\(?([-+0-9 ]+(?:,[-+0-9 ]+?)+)\)?\s*=", lambda m: f'{m[1]}"{m[2]}" ='),
    ),
    ("A name with spaces or signs needs quotes", _sub(r"^(\s*\[\w+\.)([^\]\"']+)\]", lambda m: f'{m[1]}"{m[2]}"]')),
    ("A path with backslashes needs single quotes", lambda line: re.sub(r'"([^"\']*\\[^"\']*)"', r"'\1'", line)),
    ("true and false are in lower case", _sub(r"\b(?:True|False|TRUE|FALSE)\b(?!\.)", lambda m: m[0].lower())),
    (
        "The decimal mark is a point, and a list is [a, b]",
        _sub(r"(=\s*[-+]?[0-9]+),(?=[0-9]+(?:[eE][-+]?[0-9]+)?\s*(?:#|$))", lambda m: f"{m[1]}."),
    ),
    ("A list has square brackets", _sub(r"(?<!\w)\(([^()]*,[^()]*)\)", lambda m: f"[{m[1]}]")),
    (
        "A list is written out",
        _sub(
            r"\brange\((-?[0-9]{1,2})(?:,\s*(-?[0-9]{1,2}))?\)",
            lambda m: str([*range(*(int(end) for end in m.groups()[:2] if end))]),
        ),
    ),
    (
        "A list has square brackets and commas",
        _sub(rf"=\s*\[?\s*({_NUMBER}(?:(?:\s*,\s*|\s+){_NUMBER})+)\s*\]?(?=\s*(?:#|$))", _bracketed),
    ),
    ("This is not how TOML spells a number", _sub(_ITEM, _respelt_number)),
    ("Text and complex numbers need quotes", _sub(_ITEM, _quoted_text)),
]


def _first_bad_line(text: str) -> int | None:
    """Counted from 0."""
    try:
        tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"\(at line ([0-9]+),", str(error))
        return int(found[1]) - 1 if found else text.rstrip().count("\n")
    return None


def _advice(text: str) -> str:
    """The first bad line as it was probably meant. It is only offered if it parses."""
    lines, bad = text.split("\n"), _first_bad_line(text) or 0
    if len(lines[bad]) > _LONGEST_MENDED:
        return ""
    if lines[bad].lstrip().startswith("```"):
        return ". Remove the lines that start with ```, which are Markdown"
    original, causes = lines[bad], []
    for cause, mend in _MENDS:
        if (mended := mend(lines[bad])) != lines[bad]:
            lines[bad] = mended
            causes.append(cause)
            still_bad = _first_bad_line("\n".join(lines))
            if still_bad is None or still_bad > bad:
                return f". {'. '.join(causes)}: write {plain(mended.strip())}"
    return f". The line is: {plain(original.strip())}"


def _parse(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise ModelError(f"is not valid TOML: {error}{_advice(text)}") from None
    except (RecursionError, ValueError):
        raise ModelError("is not valid TOML: it has a number too long, or lists nested too deeply") from None


def read_content(path: Path) -> dict[str, Any]:
    text = read_text(path)
    with within(path):
        if not text.strip():
            raise ModelError("is empty")
        content = _parse(text)
    if not repr(content).isascii() and b"\0" not in (data := read_bytes(path)):  # UTF-16 and UTF-32 have zeros
        try:
            data.decode()
        except UnicodeDecodeError as error:
            line = 1 + data.count(b"\n", 0, error.start)
            cause = f"{path}: line {line} is not UTF-8, so the file was read as Windows-1252"
            warnings.warn(f"{cause}, which may garble its names. Save it as UTF-8.", stacklevel=4)
    return content


def parse_value(text: str) -> Any:
    """A value from the command line, where text needs no quotes."""
    return _parse(f"value = {text}")["value"] if _is_value(text) else text
