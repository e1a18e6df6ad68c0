"""What a user may declare about a matrix file, where its content leaves that open."""

from dataclasses import dataclass

from lindflow._errors import ModelError
from lindflow._model import checks

_CHOICES = {
    "decimal": (",", "."),
    "layout": ("matrix", "list", "bonds", "pairs", "wrapped"),
    "hermitian": ("upper", "lower", "average"),
}


@dataclass(frozen=True)
class Options:
    """The keywords of `read_matrix`. `as_list` says that the caller expects a list, which settles close calls."""

    variable: str | None = None
    decimal: str | None = None
    layout: str | None = None
    hermitian: str | None = None
    transpose: bool = False
    as_list: bool = False

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if (value := getattr(self, name)) is not None:
                checks.choice(name, value, choices)
        if not isinstance(self.transpose, bool):
            raise ModelError(f"transpose must be true or false, got {checks.shown(self.transpose)}")

    @property
    def wants_list(self) -> bool:
        return self.layout == "list" or (self.as_list and self.layout is None)
