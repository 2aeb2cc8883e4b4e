"""load_log against pandas.read_csv with date parsing, on a million dated rows.

It needs the extra `bench`.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import pandas

from lmi_design import load_log

from .common import machine, table, timed

_FORMS = {  # the format of the dates, the separator and the decimal mark
    "2024-02-03 08:00:01": ("%Y-%m-%d %H:%M:%S", ",", "."),
    "03.02.2024 08:00:01, with decimal commas": ("%d.%m.%Y %H:%M:%S", ";", ","),
    "02/03/2024 08:00:01 AM": ("%m/%d/%Y %I:%M:%S %p", ",", "."),
}


def race(path: Path, rows: int, form: str, separator: str, decimal: str) -> list[float]:
    """Write a log, and return load_log's best time of three, and its ratios to those of pandas."""
    u, y = np.random.default_rng(0).normal(50, 10, (2, rows)).round(4)
    times = pandas.date_range("2024-02-03 08:00:01", periods=rows, freq="s")
    frame = pandas.DataFrame({"time": times, "u": u, "y": y})
    frame.to_csv(path, sep=separator, decimal=decimal, date_format=form, index=False)
    options = {"sep": separator, "decimal": decimal, "parse_dates": ["time"]}
    with_format = min(
        timed(pandas.read_csv, path, date_format=form, **options)[1] for _ in range(3)
    )
    pandas_best = with_format
    if form.startswith("%Y"):  # pandas has a quicker way for these, if it is given no format
        pandas_best = min(
            with_format, *(timed(pandas.read_csv, path, **options)[1] for _ in range(3))
        )
    logs, own = zip(
        *(timed(load_log, path, u="u", y="y", time="time") for _ in range(3)), strict=True
    )
    if logs[0].dt != 1 or not np.array_equal(logs[0].y[:, 0], y):
        raise SystemExit("The log was misread.")
    return [min(own), min(own) / with_format, min(own) / pandas_best]


def main(argv: list[str] | None = None) -> None:
    """Print the table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6, help="rows of the log")
    rows = parser.parse_args(argv).rows
    with tempfile.TemporaryDirectory() as folder:
        lines = [[name, *race(Path(folder, "log.csv"), rows, *x)] for name, x in _FORMS.items()]
    print(
        machine(),
        table(
            ["Dates", "`load_log`, s", "Over pandas with the format", "Over pandas at its best"],
            lines,
        ),
        sep="\n",
    )


if __name__ == "__main__":
    main()
