"""Print each lower bound that pyproject.toml gives users as an exact requirement."""

import re
import tomllib
from pathlib import Path

FOR_DEVELOPERS = ("test", "lint", "bench", "docs")

text = (Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8")
project = tomllib.loads(text)["project"]
requirements = project["dependencies"]
for extra, more in project["optional-dependencies"].items():
    requirements += [] if extra in FOR_DEVELOPERS else more

floors: dict[str, str] = {}
for requirement in requirements:
    if found := re.match(r"([\w-]+)>=([\w.]+)", requirement):
        name, floor = found.groups()
        if floors.setdefault(name, floor) != floor:
            raise SystemExit(f"pyproject.toml gives {name} two lower bounds")
# skfolio may bring in cvxpy-base, which installs the same files as cvxpy.
floors["cvxpy-base"] = floors["cvxpy"]
print(*(f"{name}=={floor}" for name, floor in floors.items()), sep="\n")
