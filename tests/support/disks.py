"""A disk that a test can fill, without the rights that mounting a small one would take."""

import os
import subprocess
from pathlib import Path

from tests.support.packages import apt_install


class FillableDisk:
    """A server started with `environment` gets ENOSPC from the C library while this is full. See full_disk.c."""

    def __init__(self, folder):
        self._flag, library = folder / "disk-is-full", folder / "full_disk.so"
        apt_install("libc6-dev", "gencat")  # The headers, which gcc only recommends.
        source, flag = Path(__file__).with_name("full_disk.c"), f'-DFULL_DISK_FLAG="{self._flag}"'
        subprocess.run([apt_install("gcc"), "-shared", "-fPIC", flag, "-o", library, source, "-ldl"], check=True)
        library.chmod(0o755)
        self.environment = os.environ | {"LD_PRELOAD": str(library)}

    def fill(self):
        self._flag.touch()

    def free(self):
        self._flag.unlink(missing_ok=True)
