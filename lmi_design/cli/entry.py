"""Run one command, and turn its warnings and errors into lines and an exit status."""

import os
import sys
import warnings

from ..errors import LMIDesignError
from .arguments import build_parser
from .console import printable
from .flag_values import error_text, with_flags
from .shared_arguments import INPUT_FILES


def main(argv: list[str] | None = None) -> int:
    """Run a command. The status is 0 on success, 1 on a failure and 2 on bad usage."""
    args = build_parser().parse_args(argv)
    args.words = sys.argv[1:] if argv is None else argv  # for advice that repeats the command
    for name in (*INPUT_FILES, "output", "plot"):  # a shell leaves the ~ in --output=~/x
        if getattr(args, name, None):
            setattr(args, name, os.path.expanduser(getattr(args, name)))

    def print_message(kind: str, message: object) -> None:
        print(f"lmi-design: {kind}: {printable(message)}", file=sys.stderr)

    try:
        from . import commands

        with warnings.catch_warnings():  # shown at once, so that a later error does not hide them
            warnings.showwarning = lambda message, *_, **__: print_message(
                "warning", with_flags(str(message), args)
            )
            commands.run(args)
    except LMIDesignError as error:
        print_message("error", error_text(error, args))
        return 1
    except KeyboardInterrupt:
        print_message("error", "interrupted")
        return 130
    except BrokenPipeError:  # the reader has gone; keep Python from complaining as it exits
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0
