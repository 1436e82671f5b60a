"""HTML for a notebook, or a page that needs no other file. Any text in it stays text."""

import base64
import html
from collections.abc import Iterable, Sequence
from typing import Any

# The browser is told to run and to fetch nothing, should markup ever get past the escaping.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 56rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.05rem; font-weight: normal; color: #57606a }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #d0d7de }
.verdict { border-left: 6px solid var(--ink); background: var(--tint); padding: 1rem 1.25rem }
.verdict h2 { margin: 0; border: 0; font-size: 1.45rem; line-height: 1.25 }
.verdict ul { list-style: none; margin: 0; padding: 0 }
.verdict li { display: grid; grid-template-columns: 5.2rem 1fr; margin-top: .6rem }
.verdict b { color: var(--ink); text-transform: capitalize }
.fault { --ink: #b42318; --tint: #fef3f2 }
.caution { --ink: #8a5700; --tint: #fff8e6 }
.note { --ink: #1f5fa8; --tint: #f0f6fd }
.good { --ink: #1a7036; --tint: #effaf2 }
.scroll { overflow-x: auto; margin: 1rem 0 }
table { font-size: .94rem; border-collapse: collapse; font-variant-numeric: tabular-nums;
        overflow-wrap: normal }
th, td { padding: .25rem .8rem .25rem 0; border-bottom: 1px solid #e6e9ed; text-align: left;
         vertical-align: top }
figure { margin: 1.5rem 0; break-inside: avoid }
figcaption { color: #57606a; font-size: .92rem }
img { max-width: 100% }
pre { background: #f4f6f8; padding: .75rem; white-space: pre-wrap }
summary { cursor: pointer; color: #1f5fa8 }
"""


class Markup(str):
    """Finished HTML. Whatever else goes into a tag is escaped."""


def tag(name: str, *children: Any, **attributes: str) -> Markup:
    """An attribute's name may end in an underscore, as ``class_`` must."""
    pairs = "".join(f' {k.rstrip("_")}="{html.escape(v)}"' for k, v in attributes.items())
    if name in ("img", "meta"):
        return Markup(f"<{name}{pairs}>")
    inner = "".join(c if isinstance(c, Markup) else html.escape(str(c)) for c in children)
    return Markup(f"<{name}{pairs}>{inner}</{name}>")


def table(
    headings: Sequence[str], rows: Iterable[Sequence[Any]], limit: int | None = None
) -> Markup:
    rows = list(rows)
    if limit is not None and len(rows) > limit:
        rows = [*rows[:limit], [f"and {len(rows) - limit:,} more"]]
    head = [tag("tr", *(tag("th", each) for each in headings))] if headings else []
    body = (tag("tr", *(tag("td", cell) for cell in row)) for row in rows)
    return tag("div", tag("table", *head, *body), class_="scroll")


def folded(title: str, *children: Any) -> Markup:
    return tag("details", tag("summary", title), *children)


def picture(png: bytes, name: str, caption: str) -> Markup:
    image = tag("img", src=f"data:image/png;base64,{base64.b64encode(png).decode()}", alt=name)
    return tag("figure", image, tag("figcaption", caption))


def cell_output(*children: Any) -> str:
    """For a notebook, which would otherwise typeset a label between dollar signs."""
    return str(tag("div", *children, class_="tex2jax_ignore mathjax_ignore"))


def page(title: str, *children: Any) -> bytes:
    head = tag(
        "head",
        tag("meta", charset="utf-8"),
        tag("meta", content=_POLICY, **{"http-equiv": "Content-Security-Policy"}),
        Markup('<meta name="viewport" content="width=device-width, initial-scale=1">'),
        tag("title", title),
        tag("style", Markup(_STYLE)),
    )
    whole = tag("html", head, tag("body", tag("h1", title), *children), lang="en")
    # A file's name can hold bytes that are not text.
    return f"<!DOCTYPE html>\n{whole}\n".encode("utf-8", "backslashreplace")
