"""Stream, record, analyse and close the loop on neuroscience rigs.

`connect` joins a running rig, and `read` opens a recording. docs/python.md is the reference.
"""

import importlib.util
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rigstream.api.public import *  # noqa: F403
else:
    # Loaded on first use, so that the command line is in charge of Ctrl-C before NumPy loads.
    def __getattr__(name: str) -> object:
        # `from rigstream import cli` asks here first, and must not load the rest.
        api = None if _is_submodule(name) else importlib.import_module("rigstream.api.public")
        if api is None or (name != "__all__" and name not in api.__all__):
            raise AttributeError(f"module 'rigstream' has no attribute '{name}'")
        globals()[name] = getattr(api, name)
        return globals()[name]

    def _is_submodule(name: str) -> bool:
        return (
            name.isidentifier()
            and name.islower()
            and importlib.util.find_spec(f"{__name__}.{name}") is not None
        )

    def __dir__() -> list[str]:
        return sorted({*globals(), *__getattr__("__all__")})
