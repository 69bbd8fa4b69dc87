"""Settings for all the tests."""

import os

# The tests write files without naming an encoding. Their workers and commands take UTF-8 on Windows too.
os.environ.setdefault("PYTHONUTF8", "1")


def pytest_make_parametrize_id(val, argname):
    """Bytes stay out of a test's name: an archive holds the time, and workers must agree on names."""
    return argname if isinstance(val, bytes) else None
