"""Users' text made safe to show."""


def printable(text: object) -> str:
    """The text with line breaks, control codes and undecodable bytes written as escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))
