from pathlib import Path

import pytest

from tests.contract.known_failures import KNOWN_FAILURES

# These modules assert on behalf of the tests, so their failures should show the values too.
pytest.register_assert_rewrite("tests.contract.comparing")


def pytest_collection_modifyitems(items):
    """A known failure must fail on an assertion, so mending it fails the suite until its line is removed."""
    folder = Path(__file__).parent
    for item in items:
        if item.path.parent == folder and item.name in KNOWN_FAILURES:
            item.add_marker(pytest.mark.xfail(reason=KNOWN_FAILURES[item.name], strict=True, raises=AssertionError))
