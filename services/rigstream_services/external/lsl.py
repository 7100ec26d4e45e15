"""The optional pylsl package."""

from typing import Any

from rigstream_services.runtime.settings import BadSetting


def import_pylsl() -> Any:
    """Import pylsl, or say how to get it."""
    try:
        import pylsl
    except ImportError:
        raise BadSetting('Lab Streaming Layer needs: pip install "rigstream[lsl]"') from None
    except RuntimeError as error:
        reason = str(error).strip().partition("\n")[0]
        raise BadSetting(f"pylsl cannot load its library: {reason}") from None
    return pylsl
