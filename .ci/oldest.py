"""Print the lower bounds in pyproject.toml as exact pins, so that CI tests what they promise."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for requirement in project["dependencies"] + extras["lmi"] + extras["live"]:
    print(requirement.replace(">=", "=="))
