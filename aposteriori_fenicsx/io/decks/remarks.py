"""Tell a remark from data in the text that follows a keyword on its line.

ECLIPSE and OPM Flow ignore all such text, and decks use it for remarks: `ECHO end of history`. People also type
`PORO 24*0.25 /` or `OIL WATER`, and mean it. So the text counts only where it cannot be prose.
"""

import re

from .keywords import RULES, SECTIONS, Form

_NUMBER = re.compile(r"(?:\d++\*)?+(?:[+-]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][+-]?+\d++)?+)?+", re.ASCII)
_QUOTED = re.compile(r"""'[^'\n]*+'|"[^"\n]*+\"""")
# A slash within a word, as in m3/day, ends no record.
_CLOSING_SLASH = re.compile(r"/(?![A-Za-z])")
_FIELD_VECTOR = re.compile(r"F[A-Z]{2,7}")
_DIRECTIVES = ("INCLUDE", "PATHS", "END", "ENDINC", "SKIP")


def is_keyword(word: str) -> bool:
    """Whether a word, in capitals, is a supported keyword or opens a section."""
    return word in RULES or word in SECTIONS or word in _DIRECTIVES


def is_data(keyword: str, form: Form, text: str) -> bool:
    """Whether the text after a keyword starts that keyword's first record.

    Args:
        keyword: As it is written, in either case of letters.
        form: What follows the keyword.
        text: The rest of its line, without a `--` comment.
    """
    record, *after_slash = _CLOSING_SLASH.split(_QUOTED.sub("'0'", text), maxsplit=1)
    words = record.replace(",", " ").split()
    only_numbers = all(_NUMBER.fullmatch(word) for word in words)
    is_long = form in (Form.ARRAY, Form.TABLES)
    if not after_slash:
        # One bare number is a label, as in `SWOF 2`.
        return is_long and only_numbers and (len(words) > 1 or "*" in record)
    if is_long or keyword.upper() == "TSTEP":
        return only_numbers
    return not keyword.isupper() or not any(word.isalpha() and not word.isupper() for word in words)


def is_more_keywords(keyword: str, section: str, text: str) -> bool:
    """Whether the text after a keyword without data is nothing but more such keywords, in the same case of letters."""
    if not text or text.isupper() != keyword.isupper():
        return False
    words = text.upper().split()
    if section == "SUMMARY":
        return all(_FIELD_VECTOR.fullmatch(word) for word in words)
    return all(word in RULES and RULES[word].form is Form.NOTHING and section in RULES[word].sections for word in words)


def may_be_meant(text: str) -> bool:
    """Whether a remark looks enough like data or a keyword for a warning that it is ignored."""
    words = text.replace("/", " / ").split()
    if words == ["/"]:
        return False
    return text.endswith("/") or (len(words) == 1 and is_keyword(text)) or all(map(_NUMBER.fullmatch, words))
