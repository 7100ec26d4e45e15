"""The step of `rigstream doctor` that loads every installed plugin."""

from collections.abc import Iterator
from typing import Any

from rigstream.doctor.checks import Finding
from rigstream_protocols.plugins import KINDS, Kind, PluginError, Plugins, declared


def check_plugins() -> Iterator[tuple[str, Finding]]:
    """Yield a finding for each plugin. A broken one is only a warning, as the rig still works."""
    for kind in filter(declared, KINDS):
        try:
            plugins = _plugins_of(kind)
        except ImportError as error:  # a machine without a screen may lack Qt
            yield "plugin", Finding("warn", f"the {kind} plugins cannot be tried: {error}")
            continue
        for name in plugins.names():
            try:
                plugins.load(name)
            except PluginError as error:
                yield "plugin", Finding("warn", str(error))
            else:
                yield "plugin", Finding("ok", f"{plugins.title(name)} loads")


def _plugins_of(kind: Kind) -> Plugins[Any]:
    # Each host is imported only if it has plugins, since some take a second.
    if kind == "source":
        from rigstream_services.acquisition.sources import SOURCE_PLUGINS

        return SOURCE_PLUGINS
    if kind == "format":
        from rigstream_protocols.formats.plugins import FORMAT_PLUGINS

        return FORMAT_PLUGINS
    if kind == "step":
        from rigstream_services.processing.step_plugins import STEP_PLUGINS

        return STEP_PLUGINS
    if kind == "output":
        from rigstream_services.trigger.outputs import OUTPUT_PLUGINS

        return OUTPUT_PLUGINS
    from rigstream.gui.viewer.panels.plugins import PANELS

    return PANELS
