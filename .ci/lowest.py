"""Print pip constraints that pin each dependency to the lowest version in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

# The extras that hold our own tools. A user's installation has none of them.
TOOLS = ("test", "dev", "bench")

path = Path(__file__).parents[1] / "pyproject.toml"
project = tomllib.loads(path.read_text(encoding="utf-8"))["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name not in TOOLS]
for requirement in (each for group in (project["dependencies"], *extras) for each in group):
    if not (match := re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)[^;]*(;.*)?", requirement)):
        sys.exit(f"{requirement!r} has no lower bound. Write it as NAME>=VERSION.")
    print(f"{match[1]}=={match[2]}{match[3] or ''}")
