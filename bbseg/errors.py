"""The one exception that users are meant to see, and those kinds of it that come from storage."""


class BbsegError(Exception):
    """A problem the user can mend. The message names the cause and the remedy."""


class StorageError(BbsegError):
    """A file could not be read or written. That says nothing about what was asked for."""


class MissingError(StorageError, FileNotFoundError):
    """The storage has answered that there is no such file."""


class DamagedError(StorageError, ValueError):
    """A file that bbseg wrote is no longer as it was written."""

    @classmethod
    def at(cls, url: object) -> "DamagedError":
        return cls(
            f"{url} is damaged. Restore it from a copy; `bbseg verify` checks a whole result."
        )
