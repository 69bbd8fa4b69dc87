"""Settings for all the tests."""


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of a test's name: an archive holds the time, and workers must agree on names."""
    return argname if isinstance(val, bytes) else None
