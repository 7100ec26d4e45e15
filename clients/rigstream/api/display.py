"""Whether Qt can open a window here. Left to itself, it aborts without saying why."""

import ctypes
import importlib.util
import os
import sys

from rigstream_protocols.errors import RigstreamError

WITHOUT_A_VIEWER = "or watch with `rigstream status`"
# What Qt's wheel expects of a Linux system, and the Debian or Ubuntu package that has it.
QT_LIBRARIES = {
    "libGL.so.1": "libgl1",
    "libglib-2.0.so.0": "libglib2.0-0",
    "libfontconfig.so.1": "libfontconfig1",
    "libdbus-1.so.3": "libdbus-1-3",
    "libX11.so.6": "libx11-6",
    "libXext.so.6": "libxext6",
}
X11_LIBRARIES = {
    "libX11-xcb.so.1": "libx11-xcb1",
    "libxkbcommon-x11.so.0": "libxkbcommon-x11-0",
    "libxcb-icccm.so.4": "libxcb-icccm4",
    "libxcb-image.so.0": "libxcb-image0",
    "libxcb-keysyms.so.1": "libxcb-keysyms1",
    "libxcb-randr.so.0": "libxcb-randr0",
    "libxcb-render-util.so.0": "libxcb-render-util0",
    "libxcb-shape.so.0": "libxcb-shape0",
    "libxcb-sync.so.1": "libxcb-sync1",
    "libxcb-xfixes.so.0": "libxcb-xfixes0",
    "libxcb-xinerama.so.0": "libxcb-xinerama0",
}


def missing_packages(x11: bool = True) -> list[str]:
    """List the Debian packages whose libraries Qt needs and cannot find."""
    missing: list[str] = []
    if sys.platform == "linux":
        for library, package in (QT_LIBRARIES | (X11_LIBRARIES if x11 else {})).items():
            try:
                ctypes.CDLL(library)
            except OSError:
                missing.append(package)
    return missing


def missing_parts() -> str | None:
    """Say what must be installed before Qt can run, or return None."""
    if importlib.util.find_spec("PyQt5") is None:
        return "PyQt5 is not installed; on Linux for ARM, install your system's python3-pyqt5"
    if packages := missing_packages(x11=os.environ.get("QT_QPA_PLATFORM", "xcb") == "xcb"):
        return f"Qt lacks system libraries; run `sudo apt-get install {' '.join(packages)}`"
    return None


def window_problem(instead: str = WITHOUT_A_VIEWER) -> str | None:
    """Say why no window can be opened, or return None."""
    screens = ("DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM")
    if sys.platform == "linux" and not any(os.environ.get(name) for name in screens):
        return f"there is no display; use a desktop or `ssh -X`, {instead}"
    return missing_parts()


def require_window(instead: str = WITHOUT_A_VIEWER) -> None:
    """Raise if no window can be opened. `instead` says what the user can do without one."""
    if (problem := window_problem(instead)) is not None:
        raise RigstreamError(problem)
