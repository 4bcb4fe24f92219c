import pytest


def failing(*values, because):
    """A case that bbseg should pass and does not. Once it does, the mark must go."""
    return pytest.param(*values, marks=pytest.mark.xfail(strict=True, reason=because))
