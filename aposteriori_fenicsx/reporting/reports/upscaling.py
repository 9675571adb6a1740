"""The report on a block's effective permeability."""

from collections.abc import Sequence

from ...adaptivity.upscaling import EffectivePermeability
from ...estimators.bound import Guarantee, guarantee_of
from ...io.cases.reading import Case
from ..wording import interval, nearest
from .page import banner_for, bullets, facts, listing, page, section, table, versions

_DEFINITION = (
    "The effective permeability along an axis is the uniform one with which the mesh's bounding box would pass the "
    "same flow, under a pressure drop between its two ends and with walls elsewhere."
)
_PROVEN = "The limits are proven for the permeability as it was given, up to rounding and the quadrature of the data."
_CONDITIONAL = "The limits are not proven outright: they hold only under the assumptions above."
_OWN_VALUE = "The scheme's own value has no guarantee, and may lie outside the limits."


def upscaling_assumptions(axes: Sequence[EffectivePermeability]) -> list[str]:
    """What the limits along any of the axes are conditional on."""
    return list(dict.fromkeys(premise for axis in axes for premise in axis.assumes))


def upscaling_guarantee(axes: Sequence[EffectivePermeability]) -> Guarantee:
    """That of the weakest axis."""
    return guarantee_of(all(axis.upper is not None for axis in axes), upscaling_assumptions(axes))


def upscaling_verdict(axes: Sequence[EffectivePermeability]) -> str:
    """One sentence."""
    start = "Conditional bounds: the" if upscaling_guarantee(axes) == "conditional" else "The"
    return f"{start} effective permeability is {', '.join(f'{_limits(axis)} along {axis.axis}' for axis in axes)}."


def _limits(axis: EffectivePermeability) -> str:
    return "not guaranteed" if axis.lower is None or axis.upper is None else interval(axis.lower, axis.upper)


def upscaling_rows(axes: Sequence[EffectivePermeability]) -> list[list[str]]:
    """A table, under its header."""
    rows = [[axis.axis, _limits(axis), nearest(axis.value, 5), f"{axis.cells:,}"] for axis in axes]
    truth = "true value (conditional)" if upscaling_assumptions(axes) else "true value"
    return [["axis", truth, "the scheme's", "cells"], *rows]


def upscaling_report(axes: Sequence[EffectivePermeability], case: Case, warnings: Sequence[str]) -> str:
    """The whole page."""
    header, *rows = upscaling_rows(axes)
    assumes = upscaling_assumptions(axes)
    return page(
        f"Upscaling report for {case.path.name}",
        upscaling_verdict(axes),
        warnings,
        section(
            "What holds under the assumptions" if assumes else "What is guaranteed",
            table(header, rows),
            bullets(_DEFINITION, _CONDITIONAL if assumes else _PROVEN, _OWN_VALUE),
        ),
        section("Inputs and versions", facts({"Versions": versions()}), listing(f"{case.path.name}:", case.text)),
        banner=banner_for(_widest(axes)),
        assumes=assumes,
    )


def _widest(axes: Sequence[EffectivePermeability]) -> float | None:
    """The largest (upper - lower)/lower, or None if an axis has no limits or cannot be told from zero."""
    widths = []
    for axis in axes:
        if not axis.lower or axis.upper is None:
            return None
        widths.append(axis.upper / axis.lower - 1)
    return max(widths)
