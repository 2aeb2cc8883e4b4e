"""Results and progress on a terminal."""

import json
import math
import sys
import threading
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from .flag_values import with_flags

_REDRAW_SECONDS = 0.5  # the clock shows whole seconds, and must run while the work reports nothing


def printable(text: object) -> str:
    """Return one line with no control characters, since some of it may come from a file."""
    return "".join(x if x.isprintable() else " " for x in str(text))


def show(args: Namespace, text: str, data: dict[str, Any]) -> None:
    """Print a result as text, or as JSON if that was asked for."""
    if args.json:
        print(json.dumps(_for_json(data, args), indent=1), flush=True)
    else:
        text = "\n".join(map(printable, with_flags(text, args).split("\n")))
        encoding = sys.stdout.encoding or "ascii"
        print(text.encode(encoding, "replace").decode(encoding), flush=True)


def _for_json(value: Any, args: Namespace) -> Any:
    """Put flags into the texts of nested data, and None for infinity and NaN, which JSON lacks."""
    if isinstance(value, dict):
        return {key: _for_json(item, args) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item, args) for item in value]
    if isinstance(value, str):
        return with_flags(value, args)
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def progress(stage: str, total: int | None = None) -> Iterator[Any]:
    """Show a bar or a running clock on a terminal, once the work has taken a second."""
    from tqdm import tqdm

    layout = "{desc}: {elapsed}" if total is None else "{l_bar}{bar}| {elapsed}<{remaining}"
    options = {"disable": None, "leave": False, "delay": 1, "miniters": 0}
    with tqdm(desc=stage, total=total, bar_format=layout, **options) as bar:
        finished = threading.Event()

        def tick() -> None:
            while not finished.wait(_REDRAW_SECONDS):
                bar.update(0)

        clock = threading.Thread(target=tick, daemon=True)
        clock.start()
        try:
            yield bar
        finally:
            finished.set()
            clock.join()
