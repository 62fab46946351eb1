"""Runs the Dockerfile's own instructions in a clean folder, for a machine with no container engine.

It installs from the package index, so it is `make rehearse-image` and no part of the test suite.
The base image is stood in for by this machine's Python, and the worker listens on loopback only.
"""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.support.servers import free_port
from tests.support.servers_postgres import PostgresServer
from tests.support.service import ROOT


def build(root):
    """Gives the last stage's working folder, its variables and its other instructions."""
    text = re.sub(r"^#.*\n", "", (ROOT / "Dockerfile").read_text(), flags=re.MULTILINE).replace("\\\n", "")
    folder, variables, others = root, {"PATH": os.defpath}, {}
    base = {"PATH": f"{Path(sys.base_prefix, 'bin')}:{os.environ['PATH']}"}
    for line in filter(None, text.replace("/opt/venv", f"{root}/venv").splitlines()):
        instruction, rest = line.split(maxsplit=1)
        if instruction == "FROM" and folder != root:
            shutil.rmtree(folder)  # The last stage must not lean on the sources.
        elif instruction == "WORKDIR":
            (folder := root / rest.lstrip("/")).mkdir()
        elif instruction == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in (path for pattern in sources for path in ROOT.glob(pattern)):
                if source.is_dir():
                    shutil.copytree(source, folder / target, ignore=shutil.ignore_patterns("__pycache__"))
                else:
                    shutil.copy(source, folder / target)
        elif instruction == "RUN":
            subprocess.run(rest, shell=True, cwd=folder, env=os.environ | base, check=True)
        elif instruction == "ENV":
            variables |= dict(pair.replace("$PATH", os.defpath).split("=", 1) for pair in rest.split())
        else:
            others[instruction] = json.loads(rest[rest.index("[") :]) if "[" in rest else rest
    return folder, variables, others


def main():
    with tempfile.TemporaryDirectory() as root, PostgresServer() as postgres:
        folder, variables, image = build(Path(root))
        files = set(folder.rglob("*"))
        variables |= {"BUS_POSTGRES_URL": postgres.url, "BUS_OPS_HOST": "127.0.0.1", "BUS_OPS_PORT": str(free_port())}
        inside = {"cwd": folder, "env": variables}

        def is_healthy():
            return subprocess.run(image["HEALTHCHECK"], stderr=subprocess.DEVNULL, **inside).returncode == 0

        assert not is_healthy()
        subprocess.run([*image["ENTRYPOINT"], "migrate"], check=True, **inside)
        variables |= {"BUS_POSTGRES_MIGRATE": "false", "BUS_OPS_CONSOLE": "true"}
        worker = subprocess.Popen([*image["ENTRYPOINT"], *image["CMD"]], **inside)
        try:
            command = ["OpenAccount", '{"account_id": "a-1", "owner": "Ada"}']
            subprocess.run([*image["ENTRYPOINT"], "send", *command], check=True, **inside)
            deadline = time.monotonic() + 60
            while subprocess.run([*image["ENTRYPOINT"], "stream", "a-1"], **inside).returncode:
                assert worker.poll() is None and time.monotonic() < deadline, "The command was not handled"
            assert is_healthy()
            worker.send_signal(signal.SIGTERM)
            assert worker.wait(40) == 0
        finally:
            worker.kill()
        assert set(folder.rglob("*")) == files, "It wrote to a file system that is to be read-only"
    print("The image's commands install, migrate, handle a message, pass the health check and stop cleanly.")


if __name__ == "__main__":
    main()
