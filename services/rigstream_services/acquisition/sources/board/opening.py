"""From the text after `board:` to a source."""

import difflib

from rigstream_protocols.wire.fields import Fields
from rigstream_services.acquisition.board_settings import BoardSettings
from rigstream_services.acquisition.settings import AcquireSettings
from rigstream_services.acquisition.sources.base import Source
from rigstream_services.acquisition.sources.board.ports import UsbPlace, describe_boards
from rigstream_services.acquisition.sources.board.setup import Setup
from rigstream_services.acquisition.sources.board.source import BoardSource, Place
from rigstream_services.acquisition.sources.board.virtual.optics import VirtualOptions
from rigstream_services.acquisition.sources.board.virtual.port import VirtualPlace
from rigstream_services.runtime.settings import BadSetting, split_place

VIRTUAL = "virtual"


def open_board(text: str, settings: AcquireSettings) -> list[Source]:
    place, setup, speed, about = find_board(text, settings)
    return [BoardSource(place, setup, settings, speed, about)]


def find_board(text: str, settings: AcquireSettings) -> tuple[Place, Setup, float, Fields]:
    """Where it is, its settings, its pace, and what its stream's metadata adds. Opens nothing."""
    port, options = split_place(text)
    if not port.strip():
        raise BadSetting(
            f"name the board, as in board:COM3 or board:{VIRTUAL}. {describe_boards()}"
        )
    if "version" in options:
        options["board_version"] = options.pop("version")

    def spell(name: str) -> str:
        return f"'{name}' of board:{port}"

    given = settings.model_dump(include=set(BoardSettings.model_fields))
    if port.lower() != VIRTUAL:
        if difflib.get_close_matches(port.lower(), [VIRTUAL], cutoff=0.75):
            raise BadSetting(f"there is no board '{port}'; did you mean board:{VIRTUAL}?")
        setup = Setup.of(BoardSettings.parse(given | options, spell))
        return UsbPlace(port), setup, 1.0, {}
    own = {name: options.pop(name) for name in VirtualOptions.model_fields if name in options}
    given["board_version"] = given["board_version"] or "2.0"
    setup = Setup.of(BoardSettings.parse(given | options, spell))
    scene = VirtualOptions.parse({"third_led": "digital_2" not in setup.outputs} | own, spell)
    place = VirtualPlace(scene, setup.calibration, settings.speed)
    return place, setup, settings.speed, {"simulated": scene.model_dump()}
