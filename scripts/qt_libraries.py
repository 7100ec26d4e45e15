"""Install the system libraries that Qt needs on Linux, or say exactly what to install."""

import os
import shutil
import subprocess
import sys

from rigstream.api.display import missing_packages


def main() -> None:
    packages = missing_packages()
    if not packages:
        return
    if shutil.which("fc-list") is None:
        packages.append("fonts-dejavu-core")
    sudo = [] if os.geteuid() == 0 else ["sudo", "--non-interactive"]
    if shutil.which("apt-get") and (not sudo or shutil.which("sudo")):
        print("Installing", *packages)
        apt = [*sudo, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "-qq"]
        subprocess.run([*apt, "update"], check=False)
        subprocess.run([*apt, "install", "-y", "--no-install-recommends", *packages], check=False)
    if packages := missing_packages():
        print(
            "The viewer needs system libraries that could not be installed; all else works.\n"
            f"On Debian or Ubuntu, run: sudo apt-get install {' '.join(packages)}",
            file=sys.stderr,
        )


if __name__ == "__main__":
    main()
