"""Read PETSc's options from a line of text, such as `-ksp_type cg -pc_type gamg`.

The text may come from a case file, which must neither run code nor write files. So the options that do are refused
here. They still work from `PETSC_OPTIONS`, which only the person who starts the run can set.
"""

import re

from ..errors import InputError

# An option's name without its dash, and its value; None for a flag.
type OptionTable = dict[str, str | None]

# Far more than any solver needs. PETSc cuts longer names and values short.
_LONGEST_TEXT = 10_000
_NAME = re.compile(r"-[A-Za-z]\w{0,199}", re.ASCII)
_WORD_OR_NUMBERS = re.compile(r"[\w.,+-]{1,200}", re.ASCII)
# The value of an option with such a name may be a viewer, which PETSc opens as a file, a window or a socket.
_TAKES_VIEWER = re.compile("view|monitor|converged_r|history|dump|save|file|dir$|ooc_prefix")
_TERMINAL = re.compile(r"true|false|[01]|ascii|(ascii)?:(stdout|stderr)?(:\w+)?", re.ASCII)


def parse_options(text: str) -> OptionTable:
    """The options in a text, with their names in lower case. Of two with one name the later counts, as in PETSc.

    >>> parse_options("-ksp_monitor -pc_gamg_threshold -1")
    {'ksp_monitor': None, 'pc_gamg_threshold': '-1'}

    Raises:
        InputError: If it is no list of options, or one of them would load code or write elsewhere than the terminal.
    """
    if not isinstance(text, str) or len(text) > _LONGEST_TEXT:
        raise InputError(
            f'petsc must be a text of at most {_LONGEST_TEXT:,} characters, as in "-ksp_type cg -pc_type gamg"'
        )
    options: OptionTable = {}
    name = None
    for word in text.split():
        if _NAME.fullmatch(word):
            name = word[1:].lower()
            _check(name, None)
            options[name] = None
        elif name is None:
            raise InputError(f"petsc: expected the name of an option, such as -pc_type, but found {word[:80]!r}")
        else:
            _check(name, word)
            options[name] = word
            name = None
    return options


def as_text(options: OptionTable) -> str:
    """The options as they are typed."""
    return " ".join(f"-{name}" if value is None else f"-{name} {value}" for name, value in options.items())


def _check(name: str, value: str | None) -> None:
    if "python" in name or (value or "").lower() == "python":
        raise InputError(f"petsc: -{name} would load Python code, which only PETSC_OPTIONS may ask for")
    if value is None:
        return
    if _TAKES_VIEWER.search(name):
        if not _TERMINAL.fullmatch(value):
            raise InputError(f"petsc: -{name} may only print here; to send it to {value[:80]!r}, use PETSC_OPTIONS")
    elif not _WORD_OR_NUMBERS.fullmatch(value):
        raise InputError(f"petsc: the value of -{name} must be a word or numbers, but is {value[:80]!r}")
