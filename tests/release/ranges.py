"""The dependency ranges of pyproject.toml. As a script, it makes a virtual environment with the lowest of each."""

import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parents[2]
PINS = ROOT / "requirements-dev.txt"


def _by_name(lines):
    return {canonicalize_name(each.name): each for each in map(Requirement, lines)}


def declared():
    """The direct dependencies, those of the extras included."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = [line for lines in project["optional-dependencies"].values() for line in lines]
    return {name: each for name, each in _by_name(project["dependencies"] + extras).items() if name != project["name"]}


def ranged():
    """Those, and the libraries that the bus works with but never imports."""
    groups = tomllib.loads((ROOT / "pyproject.toml").read_text())["dependency-groups"]
    return declared() | _by_name(groups["connections"])


def pinned():
    return _by_name(line for line in PINS.read_text().splitlines() if not line.startswith("#"))


def bound(requirement, operator):
    return next((each.version for each in requirement.specifier if each.operator == operator), None)


def uv(*arguments, **options):
    command = [sys.executable, "-m", "uv", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


def make_lowest(folder):
    """Each lower bound is asked for exactly, so one that cannot be installed fails rather than being passed over."""
    direct = ranged()
    wanted = [
        (f"{name}=={bound(each, '>=')}" if name in direct else name) + (f"; {each.marker}" if each.marker else "")
        for name, each in (pinned() | direct).items()
    ]
    wanted.append("check-jsonschema<0.37")  # Later ones allow our lowest click, but fail to import with it.
    uv("venv", "--quiet", "--allow-existing", "--seed", "--python", sys.executable, folder)
    # uv keeps the versions that it finds in its output, so the test tools stay at their pins where they can.
    resolved = shutil.copy(PINS, folder / "requirements.txt")
    uv("pip", "compile", "--quiet", "--python", folder, "--output-file", resolved, "-", input="\n".join(wanted))
    uv("pip", "install", "--quiet", "--python", folder, "--requirement", resolved, "--editable", ROOT)


if __name__ == "__main__":
    make_lowest(Path(sys.argv[1]).absolute())
