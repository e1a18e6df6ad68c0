"""Cutting text into rows of cells: comments, brackets, delimiters and decimal marks."""

import csv
import re
from typing import NamedTuple

from lindflow._errors import ModelError
from lindflow._files.literals import unbracketed
from lindflow._files.text import Broken, parse_number, plain_signs

_COMMENT = re.compile(r"(?:^|(?<=[\s,;]))(?:#|!|//|%).*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|N/D|NV\b|[A-ZÀ-Ü/0¡¿]{3,}[!?](?=$|[\s,;\"])|#{3,}(?=\s*[,;\t]))")
_SPLIT_COMPLEX = re.compile(r"(?<=[0-9.])\s+([+-])\s+(?=[0-9.(I])")
_IN_PARENTHESES = re.compile(r"\([^()]*\)")
_R_LABEL = re.compile(r"\[ *(?:([0-9]+),|,([0-9]+))\]")
_GROUPED = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+")
_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(,[0-9]{3})+(\.[0-9]*)?")
_POINTED_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}(\.[0-9]{3})+(,[0-9]+)?")
_GAP = "[\u00a0\u2007\u2009\u202f]"  # the spaces that typography puts between groups of digits
_SPACED_DIGITS = re.compile(
    rf"(?<![0-9.])[1-9][0-9]{{0,2}}(?:{_GAP}[0-9]{{3}})+(?![0-9])(?:\.(?:[0-9]{{3}}{_GAP})+[0-9]{{1,3}}(?![0-9.]))?"
    rf"|[.,](?:[0-9]{{3}}{_GAP})+[0-9]{{1,3}}(?![0-9.])"
)
_UNIT = re.compile(r"[-*+] ?I\b")
_DELIMITERS = (";", "\t", ",", "|", " ")
_HIDDEN_COMMA = "\u201a"  # looks like a comma in messages, and neither splits a cell nor marks decimals
DECIMAL_ADVICE = "set the option decimal to ','"
EITHER_MARK = "set the option decimal to the file's decimal mark, ',' or '.'"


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


def _ungrouped(text: str, decimal: str | None) -> str:
    """Close the special spaces that group digits, unless the file uses them between its numbers."""
    if text.isascii() or not (first := _SPACED_DIGITS.search(text)):
        return text
    joined = _SPACED_DIGITS.sub(lambda match: re.sub(_GAP, "", match[0]), text)
    data = "\n".join(line for line in joined.replace("\u2212", "-").split("\n") if re.search(r"[0-9]\W*$", line))
    data = _COMMENT.sub("", data)
    has_delimiter = re.search(r"[0-9][ \t;|]+[-+]?[0-9]|[;\t|]|[^\W\d],|, ", data)
    if re.search(rf"[0-9.]{_GAP}+[-+.]?[0-9]", data) and not has_delimiter:
        return text
    if "\u00a0" in first[0] and not (has_delimiter or decimal):  # which is also what web pages put between columns
        raise Broken(
            text.count("\n", 0, first.start()) + 1,
            f"the no-break space in {first[0]!r} may group digits or separate numbers; if it groups digits, set the "
            "option decimal to the file's decimal mark, and otherwise use plain spaces",
        )
    return joined


def _content_lines(text: str) -> list[tuple[int, str]]:
    lines, source = [], text.split("\n")
    for number, (line, following) in enumerate(zip(source, [*source[1:], ""]), 1):
        if any(mark in line for mark in "#!%/"):
            if percent := re.match(r"[^#!%]*?([0-9.,]*[0-9] %)\s*(?:$|[;,\t]|-?[0-9.,]+ %)", line):
                raise Broken(number, f"{percent[1]!r} may be a percentage; write the plain number")
            if error := _SPREADSHEET_ERROR.search(line):
                raise Broken(number, f"a cell holds the spreadsheet error {error[0]!r}")
            line = "" if line.lstrip(' \t"').startswith(("#", "%")) else _COMMENT.sub("", line)
        if re.fullmatch(r"\s*[0-9.]+e[+-][0-9]+\s*\*\s*", line):
            raise Broken(
                number, f"{line.strip()!r} is a factor from MATLAB's display; save the matrix with writematrix"
            )
        if line.strip() == '""' and not following.lstrip('"')[:1].isalpha():  # a single column's missing value
            raise Broken(number, "the cell is empty")
        if re.fullmatch(r"\s*-?[1-9][0-9]{0,2} 0[0-9]{2}\s*", line):
            raise Broken(number, f"the space in {line.strip()!r} seems to group digits; remove it")
        if line.strip(' \t,;"') and not line.startswith("```"):
            lines.append((number, line))
    return lines


def _split(line: str, delimiter: str) -> list[str]:
    line = _R_LABEL.sub(r"R\1\2", line) if "[" in line else line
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


def _value(cell: str, decimal: str | None = None) -> float | complex | None:
    if decimal == "," and _POINTED_THOUSANDS.fullmatch(cell):
        cell = cell.replace(".", "")
    if "," in cell:
        if decimal == ".":
            return float(cell.replace(",", "")) if _THOUSANDS.fullmatch(cell) else None
        if re.search(r",(?![0-9])|\.", cell):
            return None
        cell = cell.replace(",", ".")
    return parse_number(cell.replace(_HIDDEN_COMMA, ","))


def _misfit(lines: list[tuple[int, str]], delimiter: str, decimal: str | None) -> float:
    """The share of cells that are not numbers, if these lines are cut here."""
    wrong, count, cut = 0, 0, False
    for _, line in lines:
        cells = [cell for cell in _split(line, delimiter) if cell]
        cut |= len(cells) > 1 or delimiter in line
        is_labelled = len(cells) > 1 and _value(cells[0]) is None and re.match(r"[^\W\d]|[|<(\[]", cells[0])
        cells = cells[1:] if is_labelled else cells
        wrong, count = wrong + sum(_value(cell, decimal) is None for cell in cells), count + len(cells)
    return wrong / max(count, 1) if cut or delimiter == " " else 2.0


def _check_decimal_marks(rows: list[Row], delimiter: str, decimal: str | None) -> None:
    numeric = [(row.line, cell) for row in rows for cell, value in zip(row.cells, row.values) if value is not None]
    commas = [(line, cell) for line, cell in numeric if "," in cell]
    if decimal == ",":
        points = [(line, cell) for line, cell in numeric if "." in cell]
        grouped = [(line, cell) for line, cell in points if _POINTED_THOUSANDS.fullmatch(cell)]
        if grouped and (not commas or len(grouped) < len(points)):
            raise Broken(grouped[0][0], f"the point in {grouped[0][1]!r} may be a decimal mark or separate thousands")
    if decimal or not commas:
        return
    if point := next(((line, cell) for line, cell in numeric if "." in cell), None):
        raise Broken(
            point[0],
            f"{point[1]!r} has a point, but {commas[0][1]!r} on line {commas[0][0]} has a comma; use one decimal mark, "
            f"or if the other groups digits, {EITHER_MARK}",
        )
    if delimiter != ";" and all(_GROUPED.fullmatch(cell) for _, cell in commas):
        raise Broken(
            commas[0][0],
            f"the comma in {commas[0][1]!r} may be a decimal mark or separate thousands; {EITHER_MARK}",
        )


def _require_one_meaning(lines: list[tuple[int, str]]) -> None:
    """Refuse lines that may each be one number with a decimal comma."""
    with_comma = [(number, line) for number, line in lines if "," in line]
    if not with_comma or len(with_comma) == len(lines) <= 2:
        return
    if all(re.fullmatch(r"\s*[-+]?[0-9]+,[0-9]+\s*", line) for _, line in with_comma):
        number, line = with_comma[0]
        raise Broken(number, f"{line.strip()!r} may be one number or two; {EITHER_MARK}")


def _rows(lines: list[tuple[int, list[str]]], decimal: str | None, has_unit: bool) -> list[Row]:
    """`has_unit` says that I is the imaginary unit; otherwise a lone I is a label."""
    return [
        Row(number, cells, [_value(cell, decimal) if has_unit or cell != "I" else None for cell in cells])
        for number, cells in lines
    ]


def rows_of_cells(lines: list[tuple[int, list[str | float]]], decimal: str | None) -> list[Row]:
    """For a spreadsheet, in which numbers may have been typed as text."""
    lines = [line for line in lines if not str(next(filter(None, line[1]), "")).startswith(("# ", "%", "//"))]
    texts = []
    for number, cells in lines:
        typed = [plain_signs(_ungrouped(cell, ".")).strip() if isinstance(cell, str) else "" for cell in cells]
        if error := next(filter(None, map(_SPREADSHEET_ERROR.match, typed)), None):
            raise Broken(number, f"a cell holds the spreadsheet error {error[0]!r}")
        texts.append((number, typed))
    rows = _rows(texts, decimal, any(_UNIT.search(cell) for _, cells in texts for cell in cells))
    _check_decimal_marks(rows, "\t", decimal)
    for row, (_, cells) in zip(rows, lines):
        for k, cell in enumerate(cells):
            if isinstance(cell, float):
                row.cells[k], row.values[k] = repr(cell).removesuffix(".0"), cell
    return rows


def leading_comment(text: str) -> str:
    """The last comment before the first line with anything else."""
    comments = re.match(r"(?:\s*(?:[#%!]|//)+(.*))*", text[:10_000])
    return comments[1] or "" if comments else ""


def rows_of(text: str, decimal: str | None) -> list[Row]:
    """The rows of a text, with those of nothing but delimiters last."""
    _require_plain_octave(text)
    text = plain_signs(_ungrouped(text, decimal))
    lines = _content_lines(text)
    delimiters = tuple(each for each in _DELIMITERS if each != decimal)
    if declared := lines and re.fullmatch(r'"?sep=(.)"?[\s,;]*', lines[0][1], re.IGNORECASE):
        delimiters, lines = (declared[1],), lines[1:]
    if (literal := unbracketed(lines)) is not None:
        lines, delimiters = literal, (",", " ")
    if not lines:
        raise ModelError("holds no numbers")
    probe = [line for line in lines[-6:] if re.match(r"[^0-9]*[0-9]", line[1])][-(len(lines) + 1) // 2 :] or lines[-1:]
    if not any(re.search(r"\S[\s,;|]+\S", line) for _, line in probe):  # the tip of a triangle shows no delimiter
        probe += [line for line in lines[-3:] if re.match(r"\W*[0-9]", line[1])]
    delimiter = min(delimiters, key=lambda each: _misfit(probe, each, decimal))
    if delimiter == "," and not (decimal or declared or literal):
        _require_one_meaning(lines)
    rows = _rows([(number, _split(line, delimiter)) for number, line in lines], decimal, bool(_UNIT.search(text)))
    if decimal or ("," in text and (delimiter != "," or '"' in text)):
        _check_decimal_marks(rows, delimiter, decimal)
    if delimiter != " " and 2 * delimiter in text:
        blank = [(number, line) for number, line in enumerate(text.split("\n"), 1) if set(line) == {delimiter}]
        rows += _rows([(number, line.split(delimiter)) for number, line in blank], decimal, False)
    return rows
