"""What mmtomo raises. Every message is one line that names the place, the cause and the remedy.

Messages are written with the command line's flags. Python shows them with the keywords in their place.
"""

import functools
import re
from collections.abc import Callable
from typing import Any, TypeVar, cast

Verb = TypeVar("Verb", bound=Callable[..., Any])

_KEYWORDS = {"eta": "efficiency", "s": "ordering"}
_COMMAND = r"(?:mmtomo [a-z]|sbatch |reconstruct-\w+ -)[^;)]*"
_FLAG = r"(?<![\w/.-])--(?P<flag>[a-z]+(?:-[a-z]+)*)(?![\w/-]|\.\w)"
_NUMBER = r"(?P<number>-?\d[\d.e-]*(?<!\.))(?![\w:/]|,\d)"
_WORD = r"(?P<word>ml|pattern|fit|analytic|sampling|minimal|pairs|no-xp|comma|point|\w+=\w+)\b"
_OPTION = re.compile(rf"{_COMMAND}|{_FLAG}(?: (?:{_NUMBER}|{_WORD}))?")


def with_keywords(message: str) -> str:
    """The message for Python: `--eta 0.8` becomes `efficiency=0.8`. A whole command stays as it is typed."""

    def keyword(found: re.Match[str]) -> str:
        if found["flag"] is None:
            return found[0]
        name = _KEYWORDS.get(found["flag"], found["flag"].replace("-", "_"))
        if name.startswith("no_"):
            return f"{name[3:]}=False"
        value = found["number"] or (found["word"] and f'"{found["word"]}"')
        return f"{name}={value}" if value else f"`{name}`"

    return _OPTION.sub(keyword, message)


def takes_flag_names(verb: Verb) -> Verb:
    """Let `eta=` and `s=`, the names of the flags, stand for those of `efficiency=` and `ordering=` that it takes."""
    taken = verb.__annotations__

    @functools.wraps(verb)
    def renaming(*arguments: Any, **keywords: Any) -> Any:
        for flag, keyword in _KEYWORDS.items():
            if flag in keywords and (keyword in taken or "options" in taken):
                if keyword in keywords:
                    raise UsageError(f"give `{flag}` or `{keyword}`, not both")
                keywords[keyword] = keywords.pop(flag)
        return verb(*arguments, **keywords)

    return cast(Verb, renaming)


class MmtomoError(Exception):
    """Base of every deliberate error. `str(error)` names Python keywords; `error.message`, command-line flags."""

    exit_code = 1

    @property
    def message(self) -> str:
        """The text as the command line prints it. Build further messages from this one."""
        return super().__str__()

    def __str__(self) -> str:
        return with_keywords(self.message)


class DataError(MmtomoError, ValueError):
    """The data are damaged, or cannot support what was asked."""


class StorageError(MmtomoError, OSError):
    """A file cannot be read or written."""


class UsageError(MmtomoError, ValueError):
    """An option or argument makes no sense, whatever the data."""

    exit_code = 2


class MmtomoWarning(UserWarning):
    """A result was produced, but something may make it wrong."""
