"""Print the lowest version of each package that the library and its tests allow."""

import pathlib
import tomllib

project = tomllib.loads(pathlib.Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
wanted = project["dependencies"].copy()
for name in "excel", "numpyro", "parquet", "plot":
    wanted += extras[name]
print(*(requirement.replace(">=", "==") for requirement in wanted))
