"""`bbseg report`."""


def report(result: str, /) -> None:
    """Rebuild a result's report.html.

    Parameters
    ----------
    result
        The output of `bbseg segment`.
    """
    from bbseg.output.report.page import build
    from bbseg.proofreading.opening import open_settled
    from bbseg.store.layout import REPORT
    from bbseg.store.lock import locked
    from bbseg.workers.runner import Runner
    from bbseg.workers.tasks import known_causes

    store = open_settled(result)
    with known_causes(), locked(store.root):
        store.check_current()
        build(Runner(), store)
    print(f"{store.root.url}/{REPORT}")
