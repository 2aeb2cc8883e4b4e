"""Parsers of single command-line words, for the ``type=`` of an argument."""

import argparse
import re

PLANT_ROLES: tuple[str, ...] = ("Q", "R", "W", "U", "G", "Wy", "delay", "noise")
PLANT_ROLES += ("u0", "y0", "drift", "sensor_drift", "u_min", "u_max")


def numbers(text: str) -> list[float]:
    """Parse numbers that are separated by commas. Whole numbers stay integers."""
    try:
        return [
            int(item) if re.fullmatch(r"-?[0-9]{1,15}", item) else float(item)
            for item in text.split(",")
        ]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"{text!r} is not a number, or numbers separated by commas"
        ) from None


def budget(text: str) -> tuple[float, bool]:
    """Parse "50" or "10%" into a loss, and whether it is a share of the LQG cost."""
    try:
        return (float(text[:-1]) / 100, True) if text.endswith("%") else (float(text), False)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number or a percentage") from None


def deadline(text: str) -> dict[str, float]:
    """Parse "50" or "0.5s" into the keyword ``steps`` or ``seconds``."""
    if not re.fullmatch(r"[0-9]{1,15}|([0-9]+\.?[0-9]*|\.[0-9]+)(e-?[0-9]+)?s", text):
        raise argparse.ArgumentTypeError(
            f"{text!r} is not steps, such as 50, or seconds, such as 0.5s"
        )
    return {"seconds": float(text[:-1])} if text.endswith("s") else {"steps": int(text)}


def role_and_text(text: str) -> tuple[str, str]:
    """Split "ROLE=VALUE" at the equals sign."""
    role, equals, value = text.partition("=")
    if not equals or "=" in value:
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form ROLE=VALUE, one at a time")
    return role.strip(), value.strip()


def role_and_value(text: str) -> tuple[str, object]:
    """Parse a ``--set`` into a plant's keyword, and a word, a number, a vector or a matrix."""
    role, value = role_and_text(text)
    if role not in PLANT_ROLES:
        raise argparse.ArgumentTypeError(f"{role!r} is none of {', '.join(PLANT_ROLES)}")
    if role == "noise" or value == "B":
        return role, value
    rows = [numbers(row) for row in value.split(";")]
    if len(rows) > 1:
        return role, rows
    return role, rows[0] if len(rows[0]) > 1 else rows[0][0]


def row_range(text: str) -> tuple[int, int]:
    """Parse "500-620" or "500" into a first and a last row."""
    if not (found := re.fullmatch(r"([0-9]{1,15})(?:-([0-9]{1,15}))?", text)):
        raise argparse.ArgumentTypeError(f"{text!r} is not a row, or rows such as 500-620")
    return int(found[1]), int(found[2] or found[1])
