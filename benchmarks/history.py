"""The code of an earlier commit, to run beside this checkout's."""

import io
import subprocess
import tarfile

from tests.support.service import ROOT


def extract(commit, folder):
    """False if the commit cannot be had: the clone is shallow, or this is no clone, or there is no git."""
    try:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, capture_output=True, check=True).stdout
    except (FileNotFoundError, subprocess.CalledProcessError):
        return False
    with tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder)
    return True
