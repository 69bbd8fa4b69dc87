"""What a fresh process imports, and that it can still find every stored kind."""

import re
import subprocess
import sys
from pathlib import Path

import smallarea as sa

SCRIPT = """
import sys
from smallarea import fay_herriot
from smallarea.results.storage.tree import kind_class

assert not [name for name in sys.modules if ".models.bayes" in name or ".models.multilevel" in name]
for tag in sys.argv[1:]:
    kind_class(tag)
"""


def test_the_bayesian_engines_wait_until_they_are_needed_and_every_kind_is_found():
    source = "".join(path.read_text(encoding="utf-8") for path in Path(sa.__file__).parent.rglob("*.py"))
    tags = re.findall(r'^@kind\("(.+)"\)', source, re.M)
    assert "joint-mixture" in tags
    done = subprocess.run([sys.executable, "-c", SCRIPT, *tags], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
