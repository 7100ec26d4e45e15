"""rigstream view"""

from rigstream.api.display import require_window
from rigstream.cli._flags import with_flags
from rigstream.gui.viewer.settings import ViewSettings
from rigstream_services.runtime.stopping import Stop


@with_flags(ViewSettings)
def run(settings: ViewSettings) -> None:
    """Watch and control a rig in a window, or browse a recording."""
    stop = Stop.for_this_process()
    require_window()
    from rigstream.gui.viewer.app import show

    show(settings, stop)
