"""SCHEDULE: the report times, and what holds up to each."""

import re
from dataclasses import replace
from datetime import datetime, timedelta

from ...reservoir.model import DAY, Period, StepLimits
from .geometry import Geometry
from .records import Keyword, Record, Script, pass_over
from .wells import WELL_KEYWORDS, WellPlans

MOST_REPORTS = 100_000

_MONTHS = {name.upper(): k for k, name in enumerate(re.findall("...", "JanFebMarAprMayJunJulAugSepOctNovDec"), 1)}
_MONTHS |= {"JLY": 7, "MAI": 5, "OKT": 10, "DES": 12}
# The items of TUNING's first record → the fields of `StepLimits`.
_TUNED = {"TSINIT": "first", "TSMAXZ": "longest", "TSFMAX": "growth", "TMAXWC": "after_change"}
_LONGEST_RUN = 1e9 * DAY


def read_start(script: Script) -> datetime:
    """When the run starts."""
    return _date(script.record("START")) if script.named("START") else datetime(1983, 1, 1)


def read_schedule(script: Script, geometry: Geometry, phases: set[str]) -> tuple[list[Period], list[dict[str, float]]]:
    """One period for each report time, and for each the wells' efficiencies."""
    wells = WellPlans(geometry, phases, script.warnings)
    start = read_start(script)
    periods: list[Period] = []
    efficiencies: list[dict[str, float]] = []
    # What holds from the last report time on. Its end is that time.
    present = Period(end=0.0)
    present_efficiencies: dict[str, float] = {}
    wells_changed = False
    for keyword in script.within("SCHEDULE"):
        if keyword.name in WELL_KEYWORDS:
            for record in keyword.records:
                WELL_KEYWORDS[keyword.name](wells, record)
            wells.settle_depths()
            wells_changed = True
        elif keyword.name == "TUNING":
            present = replace(present, limits=_tuned(script, keyword, present.limits))
        elif keyword.name == "DRSDT":
            record = keyword.records[0]
            rate = record.number("DRSDT_MAX", least=0) * geometry.units.ratio / DAY
            everywhere = record.choice("OPTION", ("ALL", "FREE"), "ALL") == "ALL"
            present = replace(present, dissolution=rate, dissolution_everywhere=everywhere)
        elif keyword.name in ("TSTEP", "DATES"):
            for end in _report_times(keyword, start, present.end, MOST_REPORTS - len(periods)):
                if wells_changed:
                    wells.before_time_moves()
                    present = replace(present, wells=wells.now())
                    present_efficiencies = wells.efficiencies()
                    wells_changed = False
                periods.append(replace(present, end=end))
                efficiencies.append(present_efficiencies)
                # The first step of TUNING counts once.
                present = replace(periods[-1], limits=replace(present.limits, first=None))
    if not periods:
        raise script.error("has no TSTEP or DATES, and so nothing to simulate")
    return periods, efficiencies


def _report_times(keyword: Keyword, start: datetime, time: float, most: int) -> list[float]:
    """Those of TSTEP or DATES, in seconds from the start. They must increase from `time` on."""
    times: list[float] = []
    for record in keyword.records:
        steps = record.get("DATA", []) if keyword.name == "TSTEP" else [None]
        if len(times) + len(steps) > most:
            raise record.error(f"the limit is {MOST_REPORTS:,} report times")
        for step in steps:
            end = (_date(record) - start).total_seconds() if keyword.name == "DATES" else time + (step or 0) * DAY
            if not time < end <= _LONGEST_RUN:
                raise record.error(f"day {end / DAY:g} must come after day {time / DAY:g}, and by day 1e9")
            time = end
            times.append(end)
    return times


def _date(record: Record) -> datetime:
    """From a record of START or DATES."""
    month = _MONTHS[record.choice("MONTH", _MONTHS)]
    time = str(record.get("TIME", "0:0"))
    clock = re.fullmatch(r"(\d\d?):(\d\d?)(?::(\d\d?(?:\.\d*)?))?", time.strip(), re.ASCII)
    if not clock:
        raise record.error("the time must be given as HH:MM:SS")
    day = record.need("DAY")
    year = record.need("YEAR")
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
