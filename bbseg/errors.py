"""The one exception that users are meant to see."""


class BbsegError(Exception):
    """A problem the user can mend. The message names the cause and the remedy."""
