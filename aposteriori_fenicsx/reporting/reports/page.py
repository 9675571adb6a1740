"""The frame of a report, and the blocks that go into it. All text is escaped."""

import platform
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from typing import Literal

from mpi4py import MPI
from petsc4py import PETSc

from ...io.markup import Markup, joined, tag
from ..plots.figure import Figure

# Green is for a proven bound that is also small, amber for a bound that is conditional or not small, and red for a
# result that has no bound or is not to be used.
type Banner = Literal["green", "amber", "red"]

_BANNER_CLASSES = {"green": "verdict", "amber": "verdict caution", "red": "verdict doubtful"}
# Up to this share, a bound vouches for the first digit of the result. From the next on, zero would do as well.
_SMALL = 0.1
_USELESS = 1.0
_PACKAGES = ("aposteriori-fenicsx", "fenics-basix", "fenics-ffcx", "numba", "numpy")
_STYLE = Markup("""
body { font: 15px/1.5 system-ui, sans-serif; color: #1f2933; background: white; max-width: 1000px; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.05em; font-weight: 500; color: #52606d; margin: 0 }
h2 { font-size: 1.2em; margin: 1.8em 0 .5em; border-bottom: 1px solid #d9dee4; break-after: avoid }
.verdict { font-size: 1.55em; font-weight: 600; line-height: 1.3; margin: .4em 0; padding: .55em .7em;
           border-left: 6px solid #2a8f5b; background: #eef8f2 }
.verdict.caution { border-left-color: #d9a000; background: #fff8e1 }
.verdict.doubtful { border-left-color: #c62828; background: #fdecea }
.assumption, .warning { margin: .4em 0; padding: .4em .8em }
.assumption { background: #fff8e1 }
.warning { background: #fdf2ea }
.figures { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(100%, 330px), 1fr)); gap: 1em }
@media (min-width: 760px) { .figures { grid-template-columns: 1fr 1fr } }
svg { width: 100%; height: auto; break-inside: avoid }
.table { overflow-x: auto; margin: .6em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { text-align: left; vertical-align: top; padding: .25em 1.4em .25em 0; border-bottom: 1px solid #e8ebef }
th { font-weight: 600 }
th::first-letter { text-transform: uppercase }
.bar { display: inline-block; height: .75em; min-width: 1px; background: #1b6ca8; print-color-adjust: exact }
pre { background: #f4f6f8; padding: .8em; white-space: pre-wrap; font-size: .87em }
""")
_HEAD = Markup(
    '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\">"
)


def banner_for(relative: float | None) -> Banner:
    """The colour for a bound, or the width of a bracket, that is this share of what it bounds; None for no bound."""
    if relative is None or relative >= _USELESS:
        return "red"
    return "green" if relative <= _SMALL else "amber"


def page(
    title: str,
    verdict: str,
    warnings: Sequence[str],
    *blocks: Markup,
    trusted: bool = True,
    banner: Banner = "green",
    assumes: Sequence[str] = (),
) -> str:
    """A whole report: the verdict on its banner, what it assumes, the warnings, and then the blocks.

    Args:
        trusted: If false, the banner is red whatever else is given.
        banner: The best colour that the result deserves.
        assumes: Sentences on which the verdict is conditional. With any, the banner is not green.
    """
    if not trusted:
        banner = "red"
    elif assumes and banner == "green":
        banner = "amber"
    body = tag(
        "body",
        tag("h1", title),
        tag("p", verdict, class_=_BANNER_CLASSES[banner]),
        *(tag("p", tag("strong", "Assumes. "), premise, class_="assumption") for premise in assumes),
        *(tag("p", tag("strong", "Warning. "), warning, class_="warning") for warning in warnings),
        *blocks,
    )
    head = tag("head", _HEAD, tag("title", title), tag("style", _STYLE))
    return f"<!DOCTYPE html>\n{tag('html', head, body, lang='en')}\n"


def section(heading: str, *blocks: str) -> Markup:
    """Blocks under a heading. Plain text becomes a paragraph."""
    return tag("section", tag("h2", heading), *(b if isinstance(b, Markup) else tag("p", b) for b in blocks))


def figures(*shown: Figure | Markup) -> Markup:
    """Figures, or a figure and its table, two in a row."""
    return tag("div", *(part.svg if isinstance(part, Figure) else part for part in shown), class_="figures")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> Markup:
    """A table, whose header may be empty."""
    head = [tag("tr", *(tag("th", name) for name in header))] if header else []
    body = (tag("tr", *(tag("td", entry) for entry in row)) for row in rows)
    return tag("div", tag("table", *head, *body), class_="table")


def facts(entries: Mapping[str, object]) -> Markup:
    """Names, each with its value."""
    return table((), ((tag("strong", name), value) for name, value in entries.items()))


def bullets(*items: str) -> Markup:
    """A list."""
    return tag("ul", *(tag("li", item) for item in items))


def bar(share: float) -> Markup:
    """A bar for a table, whose length shows a share from 0 to 1."""
    return tag("span", class_="bar", style=f"width: {160 * share:.0f}px")


def listing(summary: str, text: str, most: int = 20_000) -> Markup:
    """The text of a file as it is, or its start if it is long."""
    return joined(tag("p", summary), tag("pre", text if len(text) <= most else text[:most] + "\n…"))


def versions() -> str:
    """Those of this package and of what its numbers depend on."""
    found = []
    for package in _PACKAGES:
        try:
            found.append(f"{package} {metadata.version(package)}")
        except metadata.PackageNotFoundError:
            found.append(f"{package} (version unknown)")
    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    mpi, release = MPI.get_vendor()
    return ", ".join(
        [*found, f"PETSc {petsc}", f"{mpi} {release[0]}.{release[1]}", f"Python {platform.python_version()}"]
    )
