"""A crystal's hoppings in a model file: a Wannier90 file, or matrices whose entries may be named parameters."""

import re
from collections.abc import Mapping
from typing import Any

from lindflow._errors import ModelError
from lindflow._files.model.values import Sources, checked_table, spelt_numbers, within
from lindflow._files.text import parse_number, plain_signs
from lindflow._model import checks

_MULTIPLE = re.compile(r"\s*(?:(?P<factor>.+)\*|(?P<sign>[-+]))?\s*(?P<name>[^\W\d]\w*)\s*")


def _step(key: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, re.split(r"\s*,\s*|\s+", plain_signs(key).strip("()[], "))))
    except ValueError:
        raise ModelError(f'a key is a lattice vector of integers, such as "1,0"; got {key!r}') from None


def _evaluated(value: Any, parameters: Mapping[str, complex]) -> Any:
    if isinstance(value, list):
        return [_evaluated(item, parameters) for item in value]
    found = _MULTIPLE.fullmatch(plain_signs(value)) if isinstance(value, str) else None
    if found and found["name"] in parameters:
        factor = parse_number(found["factor"] or f"{found['sign'] or ''}1")
        if factor is not None:
            return factor * parameters[found["name"]]
    number = spelt_numbers(value)
    if isinstance(number, str):
        raise ModelError(
            f'{value!r} is neither a number nor a multiple of a parameter, such as "-t" or "0.5j*t"; '
            f"[crystal.parameters] has {', '.join(parameters) or 'none'}"
        )
    return number


def described(hoppings: Any, sources: Sources) -> dict[str, Any]:
    """The matrices by lattice vector. The keys are strings such as "1,0", which JSON can hold."""
    hoppings = {"file": hoppings} if isinstance(hoppings, str) else hoppings
    if isinstance(hoppings, dict) and "file" in hoppings:
        from lindflow._files.wannier import read_hoppings

        options = dict(checked_table("the entry of a Wannier90 file", hoppings, ("file", "wsvec")))
        with within("hoppings"):
            found = read_hoppings(sources.path(options.pop("file")), **options)
        return {",".join(map(str, step)): block for step, block in found.items()}
    if not isinstance(hoppings, dict) or not hoppings:
        raise ModelError('hoppings must be a Wannier90 file, or a table with lines such as "1,0" = [[0, 0], [-0.5, 0]]')
    blocks = {}
    for key, block in hoppings.items():
        with within("hoppings"):
            if (spelling := ",".join(map(str, _step(key)))) in blocks:
                raise ModelError(f"the lattice vector {spelling} is given twice")
        is_entry = isinstance(block, list) or (isinstance(block, str) and _MULTIPLE.fullmatch(plain_signs(block)))
        blocks[spelling] = block if is_entry else sources.value("hoppings", block)
    return blocks


def evaluated(hoppings: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[tuple[int, ...], Any]:
    """The argument of `crystal`."""
    values, blocks = {}, {}
    for name, value in parameters.items():
        if (number := checks.numbers(name, value, allow_complex=True)).ndim:
            raise ModelError(f"{name} must be one number, got {checks.shown(value)}")
        values[name] = number.item()
    for key, block in hoppings.items():
        with within(f'hoppings."{key}"'):
            blocks[_step(key)] = _evaluated(block, values)
    return blocks


def names_in(value: Any) -> set[str]:
    """The parameters that these hoppings may refer to."""
    if isinstance(value, dict | list):
        return set().union(*map(names_in, value.values() if isinstance(value, dict) else value))
    found = _MULTIPLE.fullmatch(plain_signs(value)) if isinstance(value, str) else None
    return {found["name"]} if found else set()
