"""The report on a block's effective permeability."""

from collections.abc import Sequence

from ...adaptivity.upscaling import EffectivePermeability
from ..case.reading import Case
from ..wording import interval, nearest
from .page import bullets, facts, listing, page, section, table, versions

_MEANING = (
    "The effective permeability along an axis is the uniform one with which the mesh's bounding box would pass the "
    "same flow, under a pressure drop between its two ends and with walls elsewhere.",
    "The limits are proven for the permeability as it was given, up to rounding and the quadrature of the data.",
    "The scheme's own value has no guarantee, and may lie outside the limits.",
)


def upscaling_verdict(axes: Sequence[EffectivePermeability]) -> str:
    """One sentence."""
    return f"The effective permeability is {', '.join(f'{_limits(axis)} along {axis.axis}' for axis in axes)}."


def _limits(axis: EffectivePermeability) -> str:
    return "not guaranteed" if axis.lower is None or axis.upper is None else interval(axis.lower, axis.upper)


def upscaling_rows(axes: Sequence[EffectivePermeability]) -> list[list[str]]:
    """A table, under its header."""
    rows = [[axis.axis, _limits(axis), nearest(axis.value, 5), f"{axis.cells:,}"] for axis in axes]
    return [["axis", "true value", "the scheme's", "cells"], *rows]


def upscaling_report(axes: Sequence[EffectivePermeability], case: Case, warnings: Sequence[str]) -> str:
    """The whole page."""
    header, *rows = upscaling_rows(axes)
    return page(
        f"Upscaling report for {case.path.name}",
        upscaling_verdict(axes),
        warnings,
        section("What is guaranteed", table(header, rows), bullets(*_MEANING)),
        section("Inputs and versions", facts({"Versions": versions()}), listing(f"{case.path.name}:", case.text)),
        trusted=all(axis.upper is not None for axis in axes),
    )
