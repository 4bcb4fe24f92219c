"""`bbseg report`."""


def report(result: str, /) -> None:
    """Rebuild a result's report.html.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    """
    from bbseg.editing.opening import open_settled
    from bbseg.execution.runner import Runner
    from bbseg.execution.tasks import known_causes
    from bbseg.io.lock import locked
    from bbseg.io.store import REPORT
    from bbseg.report.page import build

    store = open_settled(result)
    with known_causes(), locked(store.root):
        store.check_current()
        build(Runner(), store)
    print(f"{store.root.url}/{REPORT}")
