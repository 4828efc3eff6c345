import pytest

# These modules assert on behalf of the tests, so their failures should show the values too.
pytest.register_assert_rewrite("tests.contract.comparing")
