"""Cutting text into rows of cells: comments, brackets, delimiters and decimal marks."""

import csv
import re
from typing import NamedTuple

from lindflow._errors import ModelError
from lindflow._files.text import Broken, parse_number, plain_signs

_COMMENT = re.compile(r"(?:^|(?<=[\s,;]))(?:#|!|//|%).*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|N/D|NV\b|[A-ZÀ-Ü/0¡¿]{3,}[!?](?=$|[\s,;\"])|#{3,}(?=\s*[,;\t]))")
_SPLIT_COMPLEX = re.compile(r"(?<=[0-9.])\s+([+-])\s+(?=[0-9.(I])")
_IN_PARENTHESES = re.compile(r"\([^()]*\)")
_R_LABEL = re.compile(r"\[ *(?:[0-9]+,|,[0-9]+)\]")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+")
_DELIMITERS = (";", "\t", ",", "|", " ")
_HIDDEN_COMMA = "\u201a"  # looks like a comma in messages, and neither splits a cell nor marks decimals
DECIMAL_ADVICE = "write decimal points, or say decimal=',' in read_matrix or in the model file"


class Row(NamedTuple):
    line: int
    cells: list[str]
    values: list[float | complex | None]


def _require_plain_octave(text: str) -> None:
    """Octave's own format looks like a table under comments, but is one only for a single full matrix."""
    for count, match in enumerate(re.finditer(r"^# name: .*\n# type: (.*)", text, re.MULTILINE)):
        if count or not re.fullmatch(r"(float )?(complex )?(matrix|scalar)", match[1]):
            what = "a second variable" if count else f"a {match[1]}"
            raise Broken(text.count("\n", 0, match.start()) + 1, f"Octave saved {what} here; save with -v7 instead")


def _content_lines(text: str) -> list[tuple[int, str]]:
    _require_plain_octave(text)
    lines = []
    for number, line in enumerate(plain_signs(text).split("\n"), 1):
        if any(mark in line for mark in "#!%/"):
            if error := _SPREADSHEET_ERROR.search(line):
                raise Broken(number, f"a cell holds the spreadsheet error {error[0]!r}")
            line = "" if line.lstrip(' \t"').startswith(("#", "%")) else _COMMENT.sub("", line)
        if re.fullmatch(r"\s*[0-9.]+e[+-][0-9]+\s*\*\s*", line):
            raise Broken(
                number, f"{line.strip()!r} is a factor from MATLAB's display; save the matrix with writematrix"
            )
        if line.strip() == '""':  # how a single column writes a missing value
            raise Broken(number, "the cell is empty")
        if line.strip(' \t,;"') and not line.startswith("```"):
            lines.append((number, line))
    return lines


def _unbracketed(lines: list[tuple[int, str]]) -> list[tuple[int, str]] | None:
    """The rows of a literal of NumPy, JSON, MATLAB or Mathematica, if the file is one."""
    opening = re.compile(r"\s*(?:\w+\s*=\s*)?(?:(?:np\.)?array\()?(?=[\[{](?:$|[\s\[{(0-9.+-]|I\b|Complex))")
    start = next((k for k, (_, line) in enumerate(lines) if opening.match(line)), None)
    if start is None or re.match(r"\s*\[[0-9]+,?\]\s+\S", lines[start][1]):  # the second is how R numbers its rows
        return None
    if any(re.match(r"\s*[-+.]?[0-9]\S*\s*(?:[-+.,;0-9]|$)", line) for _, line in lines[:start]):
        return None
    first = lines[start][0]
    by_number = dict(lines)
    text = "\n".join(by_number.get(number, "") for number in range(first, lines[-1][0] + 1))
    text = re.sub(r"Complex\[([^\]]*)\]", r"(\1)", opening.sub("", text, count=1))
    text = re.sub(r"(?<=\])(,\s*(dtype=\w+|shape=\([0-9, ]*\)))+", "", text)
    text = re.sub(r" \.\.\. *\n(?=[^]]*\];)", " ", text)  # MATLAB's continuation
    if len(re.findall(r"[\[{]", text)) != len(re.findall(r"[\]}]", text)) or not re.search(r"[\]}][\s);]*$", text):
        raise Broken(lines[-1][0], "the brackets do not close at the end of the file")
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


def _split(line: str, delimiter: str) -> list[str]:
    line = _R_LABEL.sub("R", line) if "[" in line else line
    if "(" in line:
        line = _IN_PARENTHESES.sub(lambda match: "".join(match[0].split()).replace(",", _HIDDEN_COMMA), line)
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
        if "+ " in line or "- " in line:
            line = re.sub(r"(?<=[0-9.]) +I\b", "*I", _SPLIT_COMPLEX.sub(r"\1", line))
    if '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split() if delimiter == " " else line.split(delimiter)
    return [cell.strip().strip("'") for cell in cells]


def _value(cell: str) -> float | complex | None:
    if "," in cell:
        if re.search(r",(?![0-9])|\.", cell):
            return None
        cell = cell.replace(",", ".")
    return parse_number(cell.replace(_HIDDEN_COMMA, ","))


def _misfit(lines: list[tuple[int, str]], delimiter: str) -> float:
    """The share of cells that are not numbers, if these lines are cut here."""
    wrong, count, cut = 0, 0, False
    for _, line in lines:
        cells = [cell for cell in _split(line, delimiter) if cell]
        cut |= len(cells) > 1 or delimiter in line
        is_labelled = len(cells) > 1 and _value(cells[0]) is None and re.match(r"[^\W\d]|[|<(\[]", cells[0])
        cells = cells[1:] if is_labelled else cells
        wrong, count = wrong + sum(_value(cell) is None for cell in cells), count + len(cells)
    return wrong / max(count, 1) if cut or delimiter == " " else 2.0


def _check_decimal_marks(rows: list[Row], delimiter: str) -> None:
    numeric = [(row.line, cell) for row in rows for cell, value in zip(row.cells, row.values) if value is not None]
    commas = [(line, cell) for line, cell in numeric if "," in cell]
    if not commas:
        return
    if point := next(((line, cell) for line, cell in numeric if "." in cell), None):
        raise Broken(
            point[0],
            f"{point[1]!r} has a point, but {commas[0][1]!r} on line {commas[0][0]} has a comma; use one decimal mark "
            "and no thousands separators",
        )
    if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise Broken(
            commas[0][0],
            f"the comma in {commas[0][1]!r} may be a decimal mark or separate thousands; {DECIMAL_ADVICE}",
        )


def rows_of(text: str, decimal: str | None) -> list[Row]:
    lines = _content_lines(text)
    delimiters = tuple(each for each in _DELIMITERS if each != decimal)
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0][1])):
        delimiters, lines = (declared[1],), lines[1:]
    if (unbracketed := _unbracketed(lines)) is not None:
        lines, delimiters = unbracketed, (",", " ")
    if not lines:
        raise ModelError("holds no numbers")
    probe = [line for line in lines[-6:] if re.match(r"[^0-9]*[0-9]", line[1])][-(len(lines) + 1) // 2 :] or lines[-1:]
    delimiter = min(delimiters, key=lambda each: _misfit(probe, each))
    if (
        delimiter == ","
        and len(lines) > 2
        and all(re.fullmatch(r"[^,]*|\s*[-+]?[0-9]+,[0-9]+\s*", line) for _, line in lines)
    ):
        number, line = next((each for each in lines if "," in each[1]), lines[0])
        raise Broken(number, f"{line.strip()!r} may be one number or two; {DECIMAL_ADVICE}")
    has_unit = bool(re.search(r"[-*+] ?I\b", text))  # otherwise a lone I is a label
    rows = []
    for number, line in lines:
        cells = _split(line, delimiter)
        rows.append(Row(number, cells, [_value(cell) if has_unit or cell != "I" else None for cell in cells]))
    if decimal is None and "," in text and (delimiter != "," or '"' in text):
        _check_decimal_marks(rows, delimiter)
    return rows
