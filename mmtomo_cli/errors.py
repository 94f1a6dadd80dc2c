"""What mmtomo raises. Every message is one line that names the place, the cause and the remedy."""


class MmtomoError(Exception):
    """Base of every deliberate error."""

    exit_code = 1


class DataError(MmtomoError, ValueError):
    """The data are damaged, or cannot support what was asked."""


class StorageError(MmtomoError, OSError):
    """A file cannot be read or written."""


class UsageError(MmtomoError, ValueError):
    """An option or argument makes no sense, whatever the data."""

    exit_code = 2


class MmtomoWarning(UserWarning):
    """A result was produced, but something may make it wrong."""
