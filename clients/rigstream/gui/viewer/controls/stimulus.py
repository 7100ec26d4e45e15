"""Arm, a manual pulse, and disarm."""

from functools import partial

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QWidget

from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.context import VIEWING_KEY, WindowContext
from rigstream_protocols.wire.fields import required
from rigstream_protocols.wire.health import TriggerHealth, is_armed
from rigstream_services.figures import palette

DISARM_KEY = "F12"


class StimulusControls(QWidget):
    """The toolbar's controls of the rig's triggers."""

    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context = context
        self._rules: dict[str, tuple[str, str]] = {}  # the trigger and its rule
        self.rule = widgets.Choice("The trigger to arm, and its rule to pulse")
        self.state = widgets.label()
        self.arm = widgets.button("Arm…", "", self._arm)
        self.pulse = widgets.button("Pulse", "", self._pulse)
        self.disarm = widgets.button(f"DISARM ({DISARM_KEY})", "", self._disarm)
        red = theme.filled(palette.ALARM, "5px 12px")
        self.disarm.setStyleSheet(
            f"QPushButton:enabled {{ {red} font-weight: bold; }}"
            "QPushButton:pressed { background: black; }"
        )
        for button in (self.arm, self.pulse):  # so that no stray key fires a laser
            button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.setLayout(widgets.row(self.rule, self.state, self.arm, self.pulse, self.disarm))

    def refresh(self) -> None:
        context, triggers = self._context, self._context.reports(TriggerHealth)
        self._rules = {
            f"{name}: {rule}" if rule else name: (name, rule)
            for name, _, health in triggers
            for rule in health["rules"] or [""]
        }
        self.rule.offer(list(self._rules))
        self.rule.setVisible(len(self._rules) > 1)
        armed = [m["name"] for m in context.services if m["state"] == "live" and is_armed(m)]
        for widget in (self.state, self.arm, self.pulse):
            widget.setVisible(bool(triggers or armed))
        state = "ARMED" if armed else "disarmed"
        self.state.setText("last heard: " * context.is_out_of_date + state)
        widgets.with_tip(
            self.state, "\n".join(f"{t.name}: {t.health['summary']}" for t in triggers)
        )
        widgets.fill(self.state, palette.WARNING if armed else None)
        chosen, why_not = self._rules.get(self.rule.currentText()), context.disabled_reason
        can_fire = chosen is not None and chosen[0] in armed
        widgets.enable(self.arm, "Let this trigger fire", why_not, not can_fire)
        tip = "Fire once, within the trigger's limits" if can_fire else "Arm the trigger first"
        widgets.enable(self.pulse, tip, why_not, can_fire)
        # Even while the rig seems silent, since it may be only the data that does not come.
        why_not = None if context.may_control else VIEWING_KEY
        widgets.enable(self.disarm, "Disarm every trigger, and end all pulses", why_not)

    def _arm(self) -> None:
        if (chosen := self._rules.get(self.rule.currentText())) is not None:
            name, context = chosen[0], self._context
            question = f"Arm '{name}'? Its outputs can then fire at any moment."
            arm = partial(context.run, f"arm '{name}'", lambda: context.rig.command(name, "arm"))
            dialogs.confirm(self, question, "Arm", arm)

    def _pulse(self) -> None:
        def fire(name: str, rule: str) -> str:
            # A pulse that comes long after the click is worse than none.
            answer = self._context.urgent_rig.command(name, "fire", rule=rule or None)
            return f"Manual pulse: {required(answer, 'outcome', str)}"

        if (chosen := self._rules.get(self.rule.currentText())) is not None:
            self._context.run("pulse", partial(fire, *chosen), self._context.notify)

    def _disarm(self) -> None:
        def done(names: list[str]) -> None:
            self._context.notify(
                f"Disarmed: {', '.join(names)}" if names else "There is no trigger to disarm"
            )

        dialogs.withdraw_questions(self)
        self._context.run("confirm that the rig is DISARMED", self._context.urgent_rig.disarm, done)
