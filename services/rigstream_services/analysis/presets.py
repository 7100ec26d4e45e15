"""Other tools' methods as settings, and how later settings are laid over earlier ones."""

from collections.abc import Mapping
from typing import Any

from rigstream_services.analysis.settings import Method, Period
from rigstream_services.runtime.settings import BadSetting, Spell

Values = Mapping[str, Any]

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "guppy": {
        "low_pass": 0,
        "smooth_samples": 100,
        "bleaching": "shared",
        "fit_pieces": True,
        "measure": "zscore",
        "transient_threshold": 3,
        "transient_width": 0,
        "window": (-10, 20),
        "baseline": (-5, 0),
        "burst": 2,
        "peak_window": ["-5:0", "0:3", "5:10"],
        "area_unit": "samples",
        "time_bin": 120,
    },
    "fp3002": {"trim": 0, "low_pass": 0, "bleaching": "fp3002", "frames": (100, 200)},
    "pyphotometry": {"trim": 0, "bleaching": "pyphotometry", "fit": "least-squares"},
}
_SMOOTHING = ("low_pass", "smooth", "smooth_samples")


def resolve(*layers: Values, spell: Spell = repr) -> Method:
    """Make a method from its preset, with each layer of settings laid over it in turn."""
    typed = [name for layer in layers for name in layer]
    layers = tuple(Method.with_stored_names(layer, spell) for layer in layers)
    spell = Method.spelled_as_in(typed, spell)
    presets = [_preset_of(layer, spell) for layer in layers if "preset" in layer]
    preset = presets[-1] if presets else "default"
    values: dict[str, Any] = dict(PRESETS[preset])
    for layer in layers:
        if "preset" in layer and (own := _preset_of(layer, spell)) != preset:
            layer = _changes(resolve(layer, spell=spell), own)  # what it did not just inherit
        values |= _implied(values, layer) | dict(layer)
    return Method.parse(values | {"preset": preset}, spell)


def _changes(method: Method, preset: str) -> dict[str, Any]:
    plain = resolve({"preset": preset})
    return {name: value for name, value in method if value != getattr(plain, name)}


def minimal_settings(method: Method) -> dict[str, Any]:
    """List the fewest settings from which `resolve` makes this method."""
    brief = {"preset": method.preset} | _changes(method, method.preset)
    implied = _implied(PRESETS[method.preset], brief)
    return brief | {k: getattr(method, k) for k in implied if implied[k] != getattr(method, k)}


def _preset_of(layer: Values, spell: Spell) -> str:
    return Method.parse({"preset": layer["preset"]}, spell).preset


def _implied(earlier: Values, layer: Values) -> dict[str, Any]:
    """Work out what else must change for a layer to do what its user means, in any preset."""
    implied: dict[str, Any] = {}
    if any(layer.get(name) not in (None, 0, "0") for name in _SMOOTHING):
        implied |= dict.fromkeys(_SMOOTHING, 0)
    if layer.get("high_pass"):
        implied["bleaching"] = "separate"
    # Exponentials fitted to a short period say little about the rest. The control does.
    if layer.get("fit_period") and earlier.get("bleaching", "separate") == "separate":
        implied["bleaching"] = "shared"
    if layer.get("zscore_period"):
        implied["zscore"] = "baseline"
    if "signal" in layer and len(earlier.get("signal", ())):
        implied |= {"site": [], "control": []}
    if "window" in layer:
        implied |= {"frames": (0, 0)} | _fitted_into(earlier, layer["window"])
    return implied


def _fitted_into(earlier: Values, window: Any) -> dict[str, Any]:
    try:
        first, last = Method.parse({"window": window}).window
        own = Method.parse(
            {"frames": (1, 1)}
            | {k: earlier[k] for k in ("baseline", "peak_window") if k in earlier}
        )
    except BadSetting:
        return {}  # it is reported with the rest
    periods = [
        each
        for each in map(Period.parse, own.peak_window)
        if first <= each.start and each.end <= last
    ]
    fits = own.baseline and (
        not any(own.baseline) or first <= own.baseline[0] < own.baseline[1] <= last
    )
    return {"peak_window": [*map(str, periods)], "baseline": own.baseline if fits else None}
