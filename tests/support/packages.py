"""System programs that the tests need, installed with apt when they are missing."""

import fcntl
import os
import shutil
import subprocess

# conftest.py points this at the terminal, so that pytest's capture does not swallow an announcement.
announcements = 2

# Debian starts a service as it installs it, and again at each boot. policy-rc.d forbids the first, and
# the new packages' units are disabled to prevent the second.
_INSTALL = r"""
set -e
export DEBIAN_FRONTEND=noninteractive
if [ ! -e /usr/sbin/policy-rc.d ]; then
    trap 'rm -f /usr/sbin/policy-rc.d' EXIT
    trap 'exit 1' HUP INT TERM
    printf '#!/bin/sh\nexit 101\n' > /usr/sbin/policy-rc.d
    chmod 755 /usr/sbin/policy-rc.d
fi
units() { ls /lib/systemd/system 2>/dev/null | grep -E '^[^@]+\.(service|socket|timer)$' || true; }
before=$(units)
apt-get update -q
apt-get install -qy --no-install-recommends -o DPkg::Lock::Timeout=300 "$@"
if [ -d /run/systemd/system ]; then
    for unit in $(units | grep -vxF "$before"); do systemctl disable --now "$unit" || true; done
fi
"""


def announce(text):
    os.write(announcements, f"\n{text}\n".encode())


def which(program):
    """Like `shutil.which`, but also in the sbin folders that an ordinary user's PATH leaves out."""
    return shutil.which(program) or shutil.which(program, path="/usr/local/sbin:/usr/sbin")


def apt_install(package, program=None):
    """The path of `program` (by default named like the package), installing `package` if it is missing."""
    program = program or package
    # All test processes lock this very file, so none sees a program that another has half installed.
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not which(program):
            _install(package, program)
    if not (path := which(program)):
        raise RuntimeError(f"The package {package} is installed, but {program} is not on PATH")
    return path


def _install(package, program):
    sudo = [] if os.geteuid() == 0 else ["sudo", "-n"]
    if not which("apt-get") or (sudo and not which("sudo")):
        raise RuntimeError(f"The tests need {program} and cannot use apt here. Install {package} first.")
    announce(f"The tests need {program}: installing {package} with apt. Its service is not started.")
    result = subprocess.run(
        [*sudo, "sh", "-c", _INSTALL, "sh", package],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    if result.returncode:
        raise RuntimeError(
            f"Could not install {package}. Run `sudo apt-get install {package}`.\n{result.stdout[-2000:]}"
        )
