"""The window as a process."""

from collections.abc import Mapping
from typing import Any

from rigstream.analysis.window.main import AnalysisWindow
from rigstream.analysis.window.project import Project
from rigstream.viewer.application import Application
from rigstream_services.stopping import Stop


def show(given: Mapping[str, Any], stop: Stop) -> None:
    project, application = Project(given), Application("analyze")
    window = AnalysisWindow(project)
    window.show()
    application.run(stop, window.quit, window.complain)
