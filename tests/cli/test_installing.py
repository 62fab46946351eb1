"""`bus init`, and the package as a user installs it: outside the checkout, from a wheel or a git URL."""

import json
import os
import re
import shutil
import subprocess
import sys
import zipfile

import pytest
from uv import find_uv_bin

from tests.support.service import ROOT
from tests.support.waiting import eventually

pytestmark = pytest.mark.xdist_group("installing")  # So that the module's fixture is made once.

# Nothing may lead back to the checkout or to the shared servers.
ENVIRONMENT = {k: v for k, v in os.environ.items() if not k.startswith(("BUS_", "PYTHONPATH", "PYTEST_", "GIT_"))}


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The working tree as a repository of its own, so that what is not yet committed is tested too."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "bus", folder / "bus", ignore=shutil.ignore_patterns("__pycache__"))
    for package in ("handlers", "tests"):
        (folder / package).mkdir()
        shutil.copy(ROOT / package / "__init__.py", folder / package)
    for file in ROOT.iterdir():
        if file.is_file() and file.name != ".git":
            shutil.copy(file, folder)
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.com", "-c", "commit.gpgsign=false"]
    for arguments in (["init", "--quiet"], ["add", "."], ["commit", "--quiet", "--message", "The source"]):
        run(*git, *arguments, cwd=folder)
    return folder


def install(requirement, folder):
    """Gives the `bin` of a new environment."""
    uv, pins = find_uv_bin(), ROOT / "requirements-dev.txt"
    run(uv, "venv", "--python", sys.executable, "env", cwd=folder)
    run(uv, "pip", "install", "--python", "env", "--constraint", pins, requirement, cwd=folder)
    return folder / "env" / "bin"


@pytest.mark.timeout(600)  # The first run downloads every dependency.
async def test_a_new_service_works_from_the_wheel(source, tmp_path):
    run(find_uv_bin(), "build", "--wheel", "--python", sys.executable, "--out-dir", tmp_path, cwd=source)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {str(file.relative_to(source)) for file in (source / "bus").rglob("*") if file.is_file()}
    assert {"bus/py.typed", "bus/postgres/migrations/0001_store.sql", "bus/cli/template/config.toml.txt"} <= packed

    programs = install(f"durable-bus[testing] @ {wheel.as_uri()}", tmp_path)
    bus, shop = programs / "bus", tmp_path / "My Shop"
    run(bus, "init", shop, cwd=tmp_path)
    assert "3 passed" in run(programs / "pytest", "-W", "error", cwd=shop)
    run(bus, "check", "--strict", cwd=shop)
    assert not (shop / ".bus").exists()

    log = tmp_path / "worker.log"
    with log.open("w") as output, subprocess.Popen([bus, "run"], cwd=shop, env=ENVIRONMENT, stderr=output) as worker:
        try:
            await eventually(lambda: "Worker ready" in log.read_text(), timeout=90)
            run(bus, "invoke", "OpenAccount", '{"account_id": "a-1", "owner": "Ada"}', cwd=shop)
            run(bus, "send", "Deposit", '{"account_id": "a-1", "amount": 500}', cwd=shop)
            await eventually(lambda: '{"amount":500}' in run(bus, "stream", "a-1", cwd=shop))
        finally:
            worker.terminate()
    assert worker.returncode == 0, log.read_text()


@pytest.mark.timeout(600)
def test_a_new_service_works_from_a_git_url_with_no_extras(source, tmp_path, postgres_url, schema):
    bus = install(f"git+{source.as_uri()}", tmp_path) / "bus"
    assert "`testing` extra" in run(bus, "init", ".", cwd=tmp_path)
    config = tmp_path / "config.toml"
    config.write_text(re.sub("schema = .*", f'url = "{postgres_url}"\nschema = "{schema}"', config.read_text()))

    opened = run(bus, "invoke", "OpenAccount", '{"account_id": "a-1", "owner": "Ada"}', cwd=tmp_path)

    assert json.loads(opened) == {"owner": "Ada", "balance": 0, "id": "a-1", "version": 1}


def test_init_changes_no_existing_file(cli, tmp_path):
    (tmp_path / "handlers").mkdir()
    mine = {"handlers/__init__.py": "# mine", "handlers/withdraw.py": "# mine too", "pyproject.toml": ""}
    for name, text in mine.items():
        (tmp_path / name).write_text(text)

    def contents():
        return {str(file.relative_to(tmp_path)): file.read_text() for file in tmp_path.rglob("*") if file.is_file()}

    assert "withdraw.py" in cli(None, "init", tmp_path, code=1).err
    assert "Not a directory" in cli(None, "init", tmp_path / "pyproject.toml" / "x", code=1).err
    assert contents() == mine

    (tmp_path / "handlers/withdraw.py").unlink()
    cli(None, "init", tmp_path)
    assert contents()["handlers/__init__.py"] == "# mine"
    assert "config.toml" in contents() and "pytest.ini" not in contents()
