"""The window as a process."""

from collections.abc import Mapping
from typing import Any

from rigstream.gui.analysis.main import AnalysisWindow
from rigstream.gui.analysis.project import Project
from rigstream.gui.common.application import Application
from rigstream_services.runtime.stopping import Stop


def show(given: Mapping[str, Any], stop: Stop) -> None:
    project, application = Project(given), Application("analyze")
    window = AnalysisWindow(project)
    window.show()
    application.run(stop, window.quit, window.complain)
