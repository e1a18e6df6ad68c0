"""Characters and numbers, as people and their programs write them."""

import cmath
import codecs
import gzip
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lindflow._errors import ModelError
from lindflow._files.limits import require_unpackable

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_LOOKALIKES = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\uff0d", "-")
    | dict.fromkeys("\u00a0\u2007\u2009\u202f\u3000", " ")
    | {chr(0xFF10 + digit): str(digit) for digit in range(10)}
    | {"\uff0e": "."}
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\x1a")
)
_UNSIGNED = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?"
_FRACTION = rf"{_UNSIGNED}(?:/{_UNSIGNED})?"
_IMAGINARY = rf"(?:(?P<factor>{_FRACTION})\s*\*?\s*)?(?:im|[ij])(?:\s*\*\s*(?P<after>{_UNSIGNED}))?"
_COMPLEX = re.compile(
    rf"(?:(?P<real>[+-]?{_FRACTION})(?=\s*[+-]|$))?\s*"
    rf"(?P<imaginary>(?P<signs>[+-]?\s*-?)\s*\(?{_IMAGINARY}\)?(?:/(?P<divisor>{_UNSIGNED}))?)?"
)
_PAIR = re.compile(r"(?:complex)?\(([^,]+),([^,]+)\)")
_EXPONENT = re.compile(r"(?<=[0-9.])(?:[df]|\*\^|\s*[*×]\s*10\^)(?=[+-]?[0-9])")


class Broken(ModelError):
    def __init__(self, line: int, cause: str) -> None:
        super().__init__(f"line {line}: {cause}")


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Put the file's name before the message of a ModelError."""
    try:
        yield
    except ModelError as error:
        if str(error).startswith(f"{path}:"):
            raise
        raise ModelError(f"{path}{',' if isinstance(error, Broken) else ':'} {error}") from None


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(most)
    except OSError as error:
        raise ModelError(f"{path}: cannot be read: {error.strerror}") from None


def _unpacked(path: Path) -> bytes:
    try:
        with gzip.open(path) as file:
            size = 0
            while piece := file.read(2**20):  # the size that the file states may be false, so count before keeping any
                size += len(piece)
                require_unpackable(path, size)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise ModelError(f"{path}: is damaged or cut short ({error})") from None


def read_text(path: Path) -> str:
    """Unpacked and decoded, with Unix line ends."""
    data = read_bytes(path)
    is_packed = data.startswith(b"\x1f\x8b")
    data = _unpacked(path) if is_packed else data
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and data[:200].count(0) > len(data[:200]) // 4:  # UTF-16 without its mark
        encoding = "utf-16-le" if data[1:200:2].count(0) > data[:200:2].count(0) else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")  # digits are the same in every legacy code page
    if "\0" in text:
        if is_packed:
            raise ModelError(f"{path}: is gzip around something other than text; unpack it first")
        raise ModelError(f"{path}: is neither text nor a known binary format (NumPy, MATLAB, HDF5, a spreadsheet)")
    return re.sub("\r+\n|[\r\x85\u2028]", "\n", text)


def plain_signs(text: str) -> str:
    return text if text.isascii() and "\x1a" not in text else text.translate(_LOOKALIKES)


def _fraction(text: str) -> float:
    numerator, _, denominator = text.partition("/")
    return float(numerator) / float(denominator or 1)


def parse_number(cell: str) -> float | complex | None:
    """A real or complex number in the spelling of Python, Fortran, MATLAB, Julia or Mathematica; otherwise None."""
    if "_" in cell or cell in ("", "i", "j", "J", "-J", "+J"):
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    if cell == "⋅":  # how Julia shows a zero that it does not store
        return 0.0
    text = _EXPONENT.sub("e", re.sub(r"`+[0-9.]*", "", cell.strip().lower())).replace("//", "/")
    text = re.sub(r"^([+-]?[0-9]*\.[0-9]+)(?=[+-][0-9]{3}$)", r"\1e", text)  # Fortran leaves out the E of 1E-100
    text = re.sub(r"\((-?[0-9./]+)\)(?=\*i)", r"\1", text)
    if pair := _PAIR.fullmatch(text):
        real, imaginary = map(parse_number, pair.groups())
        return complex(real, imaginary) if isinstance(real, float) and isinstance(imaginary, float) else None
    if text.startswith("(") and text.endswith(")"):
        inner = parse_number(text[1:-1])
        return inner if isinstance(inner, complex) else None  # in a spreadsheet, (1.5) may mean −1.5
    match = _COMPLEX.fullmatch(text)
    if match is None or not text or text.count("(") != text.count(")"):
        return None
    try:
        real = _fraction(match["real"] or "0")
        if match["imaginary"] is None:
            return real
        size = _fraction(match["factor"] or "1") * float(match["after"] or 1) / float(match["divisor"] or 1)
    except ZeroDivisionError:
        return None
    return complex(real, size * (-1) ** match["signs"].count("-"))


def finite_numbers(line: int, fields: list[str]) -> list[float]:
    real = [part for part in map(parse_number, fields) if isinstance(part, float) and cmath.isfinite(part)]
    if len(real) < len(fields):
        raise Broken(line, f"{' '.join(fields)!r} is not a finite number")
    return real
