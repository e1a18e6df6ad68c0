"""Matrices in the brackets of a programming language."""

import re

from lindflow._files.text import Broken

_JULIA_TYPE = r"(?:Complex(?:F[0-9]+|\{\w+\})?|Rational\{\w+\}|(?:Float|U?Int)[0-9]*|BigFloat|Bool|Real|Number|Any)"
_OPENING = re.compile(
    rf"\s*(?:(?:const\s+)?\w+\s*=\s*)?(?:(?:np\.)?array\(|(?!Complex\[){_JULIA_TYPE})?"
    r"(?=[\[{](?:$|[\s\[{(0-9.+-]|I\b|im\b|Complex))"
)


def unbracketed(lines: list[tuple[int, str]]) -> list[tuple[int, str]] | None:
    """The rows of a literal of NumPy, JSON, MATLAB, Julia or Mathematica, if the file is one."""
    start = next((k for k, (_, line) in enumerate(lines) if _OPENING.match(line)), None)
    if start is None or re.match(r"\s*\[[0-9]+,?\]\s+\S", lines[start][1]):  # the second is how R numbers its rows
        return None
    if any(re.match(r"\s*[-+.]?[0-9]\S*\s*(?:[-+.,;0-9]|$)", line) for _, line in lines[:start]):
        return None
    first = lines[start][0]
    by_number = dict(lines)
    text = "\n".join(by_number.get(number, "") for number in range(first, lines[-1][0] + 1))
    text = re.sub(r"Complex\[([^\]]*)\]", r"(\1)", _OPENING.sub("", text, count=1))
    text = re.sub(r"(?<=\])(,\s*(dtype=\w+|shape=\([0-9, ]*\)))+", "", text)
    text = re.sub(r" \.\.\. *\n(?=[^]]*\];)", " ", text)  # MATLAB's continuation
    if len(re.findall(r"[\[{]", text)) != len(re.findall(r"[\]}]", text)) or not re.search(r"[\]}][\s);]*$", text):
        raise Broken(lines[-1][0], "the brackets do not close at the end of the file")
    if re.search(r";;(?!\s*\])", text):
        raise Broken(first, "Julia's ;; joins columns; write the matrix row by row, as show does")
    is_matlab = text.count("[") == 1 and "{" not in text
    text = text[: max(text.rfind("]"), text.rfind("}")) + 1]
    if re.search(r"[^\s,]", re.sub(r"[\[{][^\[\]{}]*[\]}]|[\[\]{}]", "", text)):
        raise Broken(first, "the lists are nested unevenly")
    if re.match(r"(?:[\[{]\s*){3}", text):
        raise Broken(first, "the lists are nested three deep, and a matrix has two levels")
    rows = []
    for match in re.finditer(r"[^\[\];\n]+" if is_matlab and ";" in text else r"(?<=[\[{])[^\[\]{}]+(?=[\]}])", text):
        row = re.sub(r"(?<=[0-9.])\s+(?=[+-][0-9.e+-]+j)", "", match[0])  # NumPy pads the real part
        line = first + text.count("\n", 0, match.start())
        rows += (
            [(line + k, part) for k, part in enumerate(row.split("\n"))]
            if is_matlab
            else [(line, " ".join(row.split()))]
        )
    rows = [row for row in rows if row[1].strip(" \t,")]
    if is_matlab and ";" not in text:  # the rows of a MATLAB matrix, or one long list that NumPy has wrapped
        cells = [part.replace(",", " ").split() for _, part in rows]
        is_square = {len(row) for row in cells} == {len(cells)}
        if not ("=" in lines[start][1] or (is_square and cells == [*map(list, zip(*cells))])):
            return [(first, " ".join(part for _, part in rows))]
    return rows
