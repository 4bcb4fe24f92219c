"""`bbseg restore`."""


def restore(result: str, version: int | None = None, /) -> None:
    """Bring back proofread labels that a rerun has replaced, with their edits.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    version
        Which, if it keeps several. Without it, they are listed.
    """
    from bbseg import api

    print(f"{api.restore(result, version).location} has those proofread labels again.")
