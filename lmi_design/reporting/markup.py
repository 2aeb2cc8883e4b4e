"""The pieces of the report's page. Every text that comes from elsewhere is escaped here."""

import base64
import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

import numpy as np

from .._numerics.process_state import quiet
from .._numerics.values import Array

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 62rem; margin: 1rem auto; padding: 0 1rem; overflow-wrap: break-word }
h1 { font-size: 1.4rem; margin: 0 0 .5rem }
h2 { font-size: 1.2rem; margin-top: 2rem; border-bottom: 1px solid #ccd }
.scroll, pre { overflow-x: auto } pre { background: #f4f6f8; padding: .7rem; font-size: .85rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { text-align: left; vertical-align: top; padding: .2rem 1.4rem .2rem 0 }
th { white-space: nowrap } tr + tr { border-top: 1px solid #eef }
.plots { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(24rem, 100%), 1fr));
         gap: 1rem }
figure { margin: 0 } img { width: 100% } figcaption, footer { color: #556; font-size: .9rem }
footer { margin-top: 2rem } details { margin-top: 1.2rem }
summary { font-weight: 600; cursor: pointer }
.headline, .ready { font-size: 1.15rem; padding: .7rem .9rem; background: #e6f4ea;
            border-left: 4px solid #1e7e34 }
.poor { background: #fdeaea; border-color: #b3261e }
dl { display: grid; grid-template-columns: max-content 1fr; gap: .45rem 1.4rem }
dt { font-weight: 600 } dd { margin: 0; min-width: 0 } .flag { color: #b3261e; font-weight: 600 }
.first { font-size: .9rem; line-height: 1.35 } .first .ready { font-size: 1rem; margin: 0 0 .5rem }
.first h2 { font-size: 1rem; margin: .2rem 0 } .first .plots { gap: .3rem 1.5rem }
.first th, .first td { padding: .1rem .8rem .1rem 0 } .first th { font-weight: 600 }
@media print {
  body { font-size: 10pt; margin: 0; max-width: none } .first { break-after: page; font-size: 9pt }
  .plots { grid-template-columns: 1fr 1fr } figure, dd, tr { break-inside: avoid }
  h2 { break-after: avoid } * { print-color-adjust: exact }
}
@media (max-width: 36rem) { dl { display: block } dd { margin-bottom: .6rem } }
"""


def document(title: str, body: Iterable[str]) -> str:
    """Return a whole page, which may load nothing from outside."""
    return (
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        '<meta http-equiv="Content-Security-Policy" '
        "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
        f"<title>{escape(title)}</title><style>{_STYLE}</style></head>\n"
        "<body>\n" + "\n".join(body) + "\n</body></html>\n"
    )


def facts(rows: Iterable[Sequence[str]]) -> str:
    """Return labelled lines. A third cell, if it is not empty, is a warning that goes first."""
    items = []
    for name, text, *flag in rows:
        warning = f'<span class="flag">{escape(flag[0])}.</span> ' if any(flag) else ""
        items.append(f"<dt>{escape(name)}</dt><dd>{warning}{escape(text)}</dd>")
    return f"<dl>{''.join(items)}</dl>"


def fold(title: str, *body: str) -> str:
    """Return a part that opens on a click."""
    return f"<details><summary>{escape(title)}</summary>{''.join(body)}</details>"


def matrices(named: dict[str, Array]) -> str:
    """Return matrices as text. A large one is abridged."""
    texts = (
        f"{name} =\n{np.array2string(x, precision=8, threshold=2500, max_line_width=200)}"
        for name, x in named.items()
    )
    return "<pre>" + escape("\n\n".join(texts)) + "</pre>"


def picture(caption: str, draw: Callable[[Any], object], rows: int = 1) -> str:
    """Return a plot with its caption. Several ``rows`` of axes share their time."""
    from matplotlib.figure import Figure

    figure, image = (
        Figure(figsize=(5.8, 3.9 if rows == 1 else 2.7), layout="constrained"),
        io.BytesIO(),
    )
    caption = escape(caption)
    with quiet():  # the page warns once of letters that the font lacks
        draw(figure.subplots(rows, sharex=True))
        figure.savefig(
            image, format="png", dpi=140, bbox_inches="tight", metadata={"Software": None}
        )
    source = f"data:image/png;base64,{base64.b64encode(image.getvalue()).decode()}"
    return (
        f'<figure><img src="{source}" alt="{caption}"><figcaption>{caption}</figcaption></figure>'
    )
