"""The manual's examples pass strict mypy and run, and its links lead somewhere."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import msgspec
import pytest

from bus.config.loading import load_config
from bus.config.settings import Config
from tests.support.service import ROOT

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIAL = ROOT / "docs" / "tutorial.md"
BIN = Path(sys.executable).parent


def blocks(language, pages=PAGES):
    return {
        f"{page.stem.replace('-', '_').lower()}_{number}": block
        for page in pages
        for number, block in enumerate(re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.M | re.S), 1)
    }


EXAMPLES = blocks("python", [page for page in PAGES if page != TUTORIAL])


def run(folder, *command, **env):
    env = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"} | env
    done = subprocess.run(command, cwd=folder, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture
def project(tmp_path):
    """A copy of the example service, with each example beside it as a module."""
    shutil.copytree(ROOT / "handlers", tmp_path / "handlers", ignore=shutil.ignore_patterns("__pycache__"))
    shutil.copy(ROOT / "config.toml", tmp_path)
    for name, source in EXAMPLES.items():
        (tmp_path / f"doc_{name}.py").write_text(source)
    return tmp_path


def write_tutorial(folder):
    files = [source.partition("\n")[0].removeprefix("# ") for source in blocks("python", [TUTORIAL]).values()]
    for file, source in zip(files, blocks("python", [TUTORIAL]).values(), strict=True):
        (folder / file).parent.mkdir(exist_ok=True)
        (folder / file).write_text(source)
    return files


@pytest.mark.timeout(300)
def test_the_examples_pass_strict_mypy(project):
    files = [*(f"doc_{name}.py" for name in EXAMPLES), *write_tutorial(project)]
    run(project, "mypy", "--strict", "--cache-dir", str(ROOT / ".mypy_cache" / "docs"), *files, MYPYPATH=str(ROOT))


@pytest.mark.parametrize("name", [name for name, source in EXAMPLES.items() if "def test_" not in source])
def test_an_example_has_no_mistakes_and_its_main_runs(name, project, postgres_url, schema):
    (project / "own.toml").write_text(f'[service]\nhandlers = ["doc_{name}"]')
    script = f"""
import asyncio, doc_{name} as example
from bus import Bus
from bus.http.endpoints import plan_endpoints
plan_endpoints(Bus.from_config("own.toml")._application)
if hasattr(example, "main"):
    asyncio.run(example.main())
"""
    run(project, sys.executable, "-c", script, BUS_POSTGRES_URL=postgres_url, BUS_POSTGRES_SCHEMA=schema)


def test_the_example_tests_pass(project, postgres_url):
    files = [f"doc_{name}.py" for name, source in EXAMPLES.items() if "def test_" in source]
    assert f"{len(files)} passed" in run(project, "pytest", *files, BUS_TEST_POSTGRES_URL=postgres_url)


def test_the_tutorial_works_from_bus_init_on(tmp_path):
    run(tmp_path, "bus", "init", "seats")
    write_tutorial(tmp_path / "seats")
    output = run(tmp_path / "seats", "sh", "-ec", "".join(blocks("sh", [TUTORIAL]).values()))
    assert all(shown in output for shown in ("SeatHeld", "EndHold", "tests/test_seats.py .."))


@pytest.mark.parametrize("source", blocks("toml").values(), ids=blocks("toml"))
def test_a_config_example_loads(source, tmp_path):
    (tmp_path / "config.toml").write_text(source)
    assert isinstance(load_config(tmp_path / "config.toml"), Config)


def test_every_config_key_is_in_the_reference():
    sections = dict(
        re.findall(r"^## `\[+(\w+)\]+`\n(.*?)(?=^## |\Z)", (ROOT / "docs/configuration.md").read_text(), re.M | re.S)
    )
    for section in msgspec.structs.fields(Config)[1:]:
        table = getattr(section.type, "__args__", [section.type])[0]
        assert [key for key in table.__struct_fields__ if f"`{key}`" not in sections[section.name]] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", re.sub(r"```.*?```", "", page.read_text(), flags=re.S)
    ):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]
