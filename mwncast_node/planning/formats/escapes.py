"""Unicode escapes, for the characters of a name that a file would lose or a terminal would act on."""

import re
import unicodedata

COLUMN, MARK = "names", "escaped"
"""A row of an edge list has escapes only if it says so, since a backslash is ordinary in other rows."""

# Surrogates and numbers past the last code point are not characters, so they stay as they were written.
_ESCAPE = re.compile(r"\\(?:u(?i:(?!d[89a-f])[0-9a-f]{4})|U(?i:00(?:0[1-9a-f]|10)[0-9a-f]{4}))")


def escape_character(character: str) -> str:
    code = ord(character)
    return f"\\u{code:04x}" if code <= 0xFFFF else f"\\U{code:08x}"


def escape(name: str) -> str:
    """Printable text that neither trimming nor composing accents will change."""
    composed = unicodedata.is_normalized("NFC", name)

    def is_safe(at: int, character: str) -> bool:
        if character == " ":
            return 0 < at < len(name) - 1
        return character.isprintable() and character != "\\" and (composed or character.isascii())

    escaped = "".join(c if is_safe(at, c) else escape_character(c) for at, c in enumerate(name))
    # An accent could join the last letter of the escape before it.
    if not unicodedata.is_normalized("NFC", escaped):
        return "".join(c if c.isascii() else escape_character(c) for c in escaped)
    return escaped


def unescape(text: str) -> str:
    return _ESCAPE.sub(lambda found: chr(int(found[0][2:], 16)), text)
