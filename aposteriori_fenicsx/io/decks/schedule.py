"""SCHEDULE: the report times, and what holds up to each."""

import re
from dataclasses import replace
from datetime import datetime, timedelta

from ...reservoir.model import DAY, Period, StepLimits
from .geometry import Geometry
from .records import Keyword, Record, Script, pass_over
from .wells import ACTIONS, Wells

MOST_REPORTS = 100_000

_MONTHS = {name.upper(): k for k, name in enumerate(re.findall("...", "JanFebMarAprMayJunJulAugSepOctNovDec"), 1)}
_MONTHS |= {"JLY": 7, "MAI": 5, "OKT": 10, "DES": 12}
_TUNED = {"TSINIT": "first", "TSMAXZ": "longest", "TSFMAX": "growth", "TMAXWC": "after_change"}
_LONGEST_RUN = 1e9 * DAY


def read_start(script: Script) -> datetime:
    """When the run starts."""
    return _date(script.record("START")) if script.named("START") else datetime(1983, 1, 1)


def read_schedule(script: Script, geometry: Geometry, phases: set[str]) -> tuple[list[Period], list[dict[str, float]]]:
    """One period for each report time, and for each the wells' efficiencies."""
    wells, start = Wells(geometry, phases, script.warnings), read_start(script)
    periods: list[Period] = []
    efficiencies: list[dict[str, float]] = []
    now, changed = Period(end=0.0), True
    for keyword in script.within("SCHEDULE"):
        if keyword.name in ACTIONS:
            changed = True
            for record in keyword.records:
                ACTIONS[keyword.name](wells, record)
            wells.settle_depths()
        elif keyword.name == "TUNING":
            now = replace(now, limits=_tuned(script, keyword, now.limits))
        elif keyword.name == "DRSDT":
            record = keyword.records[0]
            rate = record.number("DRSDT_MAX", least=0) * geometry.units.ratio / DAY
            everywhere = record.choice("OPTION", ("ALL", "FREE"), "ALL") == "ALL"
            now = replace(now, dissolution=rate, dissolution_everywhere=everywhere)
        for record in keyword.records if keyword.name in ("TSTEP", "DATES") else ():
            steps = record.get("DATA", []) if keyword.name == "TSTEP" else [None]
            if len(periods) + len(steps) > MOST_REPORTS:
                raise record.error(f"the limit is {MOST_REPORTS:,} report times")
            for step in steps:
                end = (
                    (_date(record) - start).total_seconds() if keyword.name == "DATES" else now.end + (step or 0) * DAY
                )
                if not now.end < end <= _LONGEST_RUN:
                    raise record.error(f"day {end / DAY:g} must come after day {now.end / DAY:g}, and by day 1e9")
                if changed:
                    wells.shut_unconnected()
                periods.append(replace(now, end=end, wells=wells.now() if changed else now.wells))
                efficiencies.append(wells.efficiencies() if changed else efficiencies[-1])
                now, changed = replace(periods[-1], limits=replace(now.limits, first=None)), False
    if not periods:
        raise script.error("has no TSTEP or DATES, and so nothing to simulate")
    return periods, efficiencies


def _date(record: Record) -> datetime:
    month, time = _MONTHS[record.choice("MONTH", _MONTHS)], str(record.get("TIME", "0:0"))
    clock = re.fullmatch(r"(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?", time.strip(), re.ASCII)
    if not clock:
        raise record.error("the time must be given as HH:MM:SS")
    day, year = record.need("DAY"), record.need("YEAR")
    try:
        return datetime(year, month, day, int(clock[1]), int(clock[2])) + timedelta(seconds=float(clock[3] or 0))
    except (ValueError, OverflowError) as error:
        raise record.error(f"there is no such date ({error})") from None


def _tuned(script: Script, keyword: Keyword, limits: StepLimits) -> StepLimits:
    """The limits on the steps. The other items steer the solvers of ECLIPSE, not what they solve."""
    records = keyword.records
    if len(records) < 3 or any(record.text.strip() for record in records[3:]):
        raise keyword.error(f"has {len(records)} records, not 3")
    for item, name in _TUNED.items():
        if item in records[0].items:
            value = records[0].number(item, least=1 if name == "growth" else 1e-12)
            limits = replace(limits, **{name: value if name == "growth" else value * DAY})
    if unused := [name for record in records for name in record.unread]:
        script.warnings.append(
            f"{keyword.place}: the solvers have their own controls, and do not use {', '.join(unused)}."
        )
    pass_over(records)
    return limits
