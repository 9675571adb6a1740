"""Every keyword that a deck may hold: how its data end, where it may stand, and whether it counts."""

from dataclasses import dataclass
from enum import Enum, auto

SECTIONS = ("RUNSPEC", "GRID", "EDIT", "PROPS", "REGIONS", "SOLUTION", "SUMMARY", "SCHEDULE")


class Form(Enum):
    """What follows a keyword. A record ends with a slash."""

    NOTHING = auto()
    LINE = auto()
    RECORD = auto()
    ARRAY = auto()  # one record of numbers, which may be very long
    LIST = auto()  # records up to an empty one
    TABLES = auto()  # records of numbers up to the next keyword


@dataclass(frozen=True)
class Rule:
    """A keyword's form, its sections, and whether it is passed over: it only sizes arrays or asks for printing."""

    form: Form
    sections: tuple[str, ...]
    passed_over: bool = False


def _rules(form: Form, sections: str, names: str, *, passed_over: bool = False) -> dict[str, Rule]:
    """One rule for several keywords. Names and sections are separated by spaces; no sections means all."""
    return dict.fromkeys(names.split(), Rule(form, tuple(sections.split()) or SECTIONS, passed_over))


MULTIPLIERS = ("MULTX", "MULTY", "MULTZ", "MULTX-", "MULTY-", "MULTZ-")
_EDITED = "GRID EDIT PROPS REGIONS SOLUTION"

RULES = {
    **_rules(Form.NOTHING, "RUNSPEC", "OIL WATER GAS DISGAS METRIC FIELD NOGRAV NONNC"),
    **_rules(Form.LINE, "RUNSPEC", "TITLE"),
    **_rules(Form.RECORD, "RUNSPEC", "DIMENS START TABDIMS EQLDIMS NUMRES GRIDOPTS"),
    **_rules(Form.NOTHING, "GRID", "NEWTRAN OLDTRAN"),
    **_rules(Form.RECORD, "GRID", "SPECGRID GRIDUNIT PINCH MINPV MINPORV"),
    **_rules(Form.ARRAY, "GRID", "COORD ZCORN DXV DYV DZV DX DY DZ TOPS ACTNUM PORO NTG PERMX PERMY PERMZ MINPVV"),
    **_rules(Form.ARRAY, "GRID", "MULTNUM FLUXNUM"),
    **_rules(Form.ARRAY, "GRID REGIONS", "OPERNUM"),
    **_rules(Form.ARRAY, "GRID EDIT", "MULTPV TRANX TRANY TRANZ " + " ".join(MULTIPLIERS)),
    **_rules(Form.ARRAY, "EDIT", "PORV DEPTH"),
    **_rules(Form.LIST, "GRID", "FAULTS NNC"),
    **_rules(Form.LIST, "GRID EDIT", "MULTFLT"),
    **_rules(Form.RECORD, _EDITED, "BOX"),
    **_rules(Form.NOTHING, _EDITED, "ENDBOX"),
    **_rules(Form.LIST, _EDITED, "EQUALS COPY ADD MULTIPLY MINVALUE MAXVALUE EQUALREG ADDREG MULTIREG"),
    **_rules(Form.TABLES, "PROPS", "SWOF SGOF SLGOF SWFN SGFN SOF2 SOF3"),
    **_rules(Form.TABLES, "PROPS", "PVTO PVDO PVCDO PVDG PVTW ROCK DENSITY GRAVITY"),
    **_rules(Form.ARRAY, "REGIONS", "PVTNUM SATNUM EQLNUM FIPNUM"),
    **_rules(Form.TABLES, "SOLUTION", "EQUIL RSVD PBVD"),
    **_rules(Form.ARRAY, "SOLUTION", "PRESSURE SWAT SGAS RS PBUB"),
    **_rules(Form.LIST, "SCHEDULE", "WELSPECS COMPDAT WCONPROD WCONINJE WELOPEN WELTARG WPIMULT WEFAC DATES"),
    **_rules(Form.RECORD, "SCHEDULE", "TSTEP DRSDT"),
    **_rules(Form.TABLES, "SCHEDULE", "TUNING"),
    **_rules(
        Form.NOTHING,
        "",
        "ECHO NOECHO WARN NOWARN INIT NOGGF UNIFIN UNIFOUT FMTIN FMTOUT MULTIN MULTOUT",
        passed_over=True,
    ),
    **_rules(
        Form.NOTHING, "", "MONITOR NOMONITO NOINSPEC NORSSPEC RPTRUNSP RPTONLY RPTONLYO BLACKOIL CART", passed_over=True
    ),
    **_rules(Form.NOTHING, "", "RUNSUM EXCEL SEPARATE NARROW DATE IMPLICIT", passed_over=True),
    **_rules(
        Form.RECORD,
        "",
        "WELLDIMS REGDIMS FAULTDIM VFPPDIMS VFPIDIMS AQUDIMS SMRYDIMS WSEGDIMS ACTDIMS",
        passed_over=True,
    ),
    **_rules(
        Form.RECORD, "", "UDQDIMS UDADIMS NSTACK MEMORY MESSAGES GRIDFILE DEBUG OUTSOL SUMTHIN DATUM", passed_over=True
    ),
    **_rules(
        Form.RECORD, "", "MAPAXES MAPUNITS GDORIENT COORDSYS FILEUNIT EXTRAPMS FORMFEED COLUMNS", passed_over=True
    ),
    **_rules(
        Form.RECORD, "", "RPTGRID RPTGRIDL RPTINIT RPTPROPS RPTREGS RPTSOL RPTRST RPTSMRY RPTSCHED", passed_over=True
    ),
    # No control of a group is supported, so that their tree decides nothing.
    **_rules(Form.LIST, "SCHEDULE", "GRUPTREE", passed_over=True),
    **_rules(Form.LIST, "RUNSPEC", "CPR", passed_over=True),
}

_COUNTERS = "ALL GMWSET FMWSET PERFORMA TCPU TCPUDAY TCPUTS ELAPSED NEWTON MLINEARS NLINEARS MSUMLINS MSUMNEWT TIMESTEP"


def summary_rule(name: str) -> Rule:
    """Any word in SUMMARY asks for a vector. Its first letter says of what: field, well, group, block, and so on."""
    if name in _COUNTERS.split() or name[0] not in "WGRABCS" or name == "STEPTYPE":
        return Rule(Form.NOTHING, ("SUMMARY",))
    return Rule(Form.LIST if name[0] in "BCS" else Form.TABLES if name[0] == "R" else Form.RECORD, ("SUMMARY",))
