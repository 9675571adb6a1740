"""A finished picture, and the pieces that all pictures are drawn with."""

from dataclasses import dataclass
from pathlib import Path

from mpi4py import MPI

from ...errors import InputError
from ...io.atomic import write_whole
from ...io.markup import Markup, tag
from ...io.parsing.text import FilePath
from ...parallel.failure import failing_together

# Of every sheet, in SVG units.
WIDTH = 480
# The colours of text and of grid lines.
INK, FAINT = "#1f2933", "#d9dee4"


@dataclass(frozen=True, repr=False)
class Figure:
    """A picture. A notebook shows it, and `save` writes it."""

    svg: Markup

    def _repr_svg_(self) -> str:
        return str(self.svg)

    def save(self, path: FilePath, comm: MPI.Comm = MPI.COMM_WORLD) -> None:
        """Write it as an SVG file. Collective."""
        if Path(path).suffix.lower() != ".svg":
            raise InputError(f"{path}: figures are written as SVG, so the name must end in .svg")
        with failing_together(comm):
            if comm.rank == 0:
                write_whole(path, self.svg)


def titled(title: str, height: float, *parts: Markup) -> Figure:
    """The parts on a white sheet, under a title that takes its first 28 units."""
    return Figure(
        tag(
            "svg",
            tag("title", title),
            tag("rect", width=WIDTH, height=round(height), fill="white"),
            label(WIDTH / 2, 18, title, font_size=14, font_weight=600),
            *parts,
            xmlns="http://www.w3.org/2000/svg",
            viewBox=f"0 0 {WIDTH} {round(height)}",
            width=WIDTH,
            role="img",
            font_family="system-ui, sans-serif",
            font_size=11,
            fill=INK,
        )
    )


def label(x: float, y: float, text: str, anchor: str = "middle", **style: object) -> Markup:
    """Text whose baseline is at this point."""
    return tag("text", text, x=f"{x:.1f}", y=f"{y:.1f}", text_anchor=anchor, **style)


def segment(x1: float, y1: float, x2: float, y2: float, stroke: str = INK, **style: object) -> Markup:
    """A straight line."""
    return tag("path", d=f"M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}", stroke=stroke, **style)
