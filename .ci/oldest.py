"""Print the lower bounds in pyproject.toml as exact pins, so that CI tests what they promise."""

import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["lmi"]:
    print(requirement.replace(">=", "=="))
