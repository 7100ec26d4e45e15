"""The window as a process."""

from collections.abc import Mapping
from typing import Any

from rigstream.gui.analysis.main import AnalysisWindow
from rigstream.gui.common.application import Application
from rigstream_services.analysis.interactive import Project
from rigstream_services.runtime.stopping import Stop


def show(given: Mapping[str, Any], stop: Stop) -> None:
    """Open the window with the settings that were typed, and return when it is closed."""
    project, application = Project(given), Application("analyze")
    window = AnalysisWindow(project)
    window.show()
    application.run(stop, window.quit, window.complain)
