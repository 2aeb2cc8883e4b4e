"""Turn the words of a parsed flag into the value that the library takes."""

import re
from argparse import Namespace
from typing import Any

from ..errors import ArgumentError
from ..model.settings import settings


def joined(value: Any) -> Any:
    """Flatten the lists that "0,1 2" is parsed into, and unwrap a single number.

    Any value but a list is returned as it is.
    """
    if not isinstance(value, list):
        return value
    items = [item for group in value for item in group]
    return items[0] if len(items) == 1 else items


def given_settings(args: Namespace, holder: type) -> dict[str, Any]:
    """Return the fields of Limits or Rule whose flags were given."""
    return {
        name: _subsets(name, words) if setting.words == "subsets" else joined(words)
        for name, setting in settings(holder).items()
        if (words := getattr(args, name)) is not None
    }


def _subsets(name: str, words: list[str]) -> str | list[list[int]]:
    """Return "all", "each" or "any", or turn words such as "0" and "1,2" into lists of sensors."""
    if words in (["all"], ["each"], ["any"]):
        return words[0]
    if not all(re.fullmatch(r"[0-9]{1,9}(,[0-9]{1,9})*", word) for word in words):
        raise ArgumentError(f"--{name} takes all, each or any, or subsets such as: --{name} 0 1,2")
    return [[int(x) for x in word.split(",")] for word in words]
