"""Print docs/settings.md from the settings' own definitions."""

from typing import Literal, get_args, get_origin

from rigstream.cli._flags import own_fields_first
from rigstream.cli._rig_file import SECTIONS, RigSettings
from rigstream_services.acquisition.sources.board.virtual.optics import VirtualOptions
from rigstream_services.acquisition.sources.lsl import LslOptions
from rigstream_services.acquisition.sources.open_ephys import BroadcasterOptions, InterfaceOptions
from rigstream_services.acquisition.sources.sim_ephys import EphysOptions
from rigstream_services.acquisition.sources.sim_lfp import LfpOptions
from rigstream_services.acquisition.sources.sim_photometry import PhotometryOptions
from rigstream_services.analysis.settings import AnalyzeSettings
from rigstream_services.runtime.settings import flag_of

INTRODUCTION = """\
# Settings

Each setting is a key in its section of a [rig file](rig-file.md), and a flag of the command of that
name: `pre_roll` is `--pre-roll`. Those of `analyze` go in a
[file of their own](analysis.md#settings). `make docs` writes this page from the code."""


def _text(default):
    return str(default).lower() if isinstance(default, bool) else str(default)


def shown(field):
    if field.is_required():
        return "required"
    if field.default in (None, "", []):
        return ""
    if isinstance(field.default, tuple):
        return " ".join(f"{each:g}" for each in field.default)
    return f"{field.default:g}" if type(field.default) is float else _text(field.default)


def options(field):
    is_choice = get_origin(field.annotation) is Literal
    return f" One of `{'`, `'.join(map(str, get_args(field.annotation)))}`." if is_choice else ""


def table(title, model):
    print(f"\n## {title}\n\n| Setting | Default | Meaning |\n|---|---|---|")
    for name, field in own_fields_first(model):
        remark = " On the command line it has no flag." if flag_of(field).positional else ""
        if also := flag_of(field).also:
            name, remark = also, f" Its older name is `{name}`."
        print(f"| `{name}` | {shown(field)} | {field.description}{options(field)}{remark} |")


if __name__ == "__main__":
    print(INTRODUCTION)
    table("Top of a rig file", RigSettings)
    for section, model in SECTIONS.items():
        table(section, model)
    table("analyze", AnalyzeSettings)
    table("board:virtual", VirtualOptions)
    table("openephys:", InterfaceOptions)
    table("broadcaster:", BroadcasterOptions)
    table("lsl:", LslOptions)
    table("sim:photometry", PhotometryOptions)
    table("sim:ephys", EphysOptions)
    table("sim:lfp", LfpOptions)
