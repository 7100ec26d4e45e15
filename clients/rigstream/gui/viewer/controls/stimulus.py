"""Arm, a manual pulse, and disarm."""

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QWidget

from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.context import VIEWING_KEY, WindowContext
from rigstream_protocols.wire.fields import Fields
from rigstream_services.figures import palette

DISARM_KEY = "F12"


class StimulusControls(QWidget):
    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context = context
        self._rules: dict[str, tuple[Fields, str]] = {}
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
        context, triggers = self._context, self._context.services("armed")
        self._rules = {
            f"{member['name']}: {rule}" if rule else member["name"]: (member, rule)
            for member in triggers
            for rule in member["health"].get("rules") or [""]
        }
        self.rule.offer(list(self._rules))
        self.rule.setVisible(len(self._rules) > 1)
        for widget in (self.state, self.arm, self.pulse):
            widget.setVisible(bool(triggers))
        armed = [member["name"] for member in triggers if member["health"]["armed"]]
        self.state.setText(
            "last heard: " * context.is_out_of_date + ("ARMED" if armed else "disarmed")
        )
        widgets.with_tip(
            self.state, "\n".join(f"{m['name']}: {m['health'].get('summary')}" for m in triggers)
        )
        widgets.fill(self.state, palette.WARNING if armed else None)
        chosen, disabled_reason = self._rules.get(self.rule.currentText()), context.disabled_reason
        is_armed = chosen is not None and chosen[0]["name"] in armed
        widgets.with_tip(self.arm, disabled_reason or "Let this trigger fire").setEnabled(
            not (disabled_reason or is_armed)
        )
        tip = "Fire once, within the trigger's limits" if is_armed else "Arm the trigger first"
        widgets.with_tip(self.pulse, disabled_reason or tip).setEnabled(
            is_armed and not disabled_reason
        )
        # Even while the rig seems silent, since it may be only the data that does not come.
        self.disarm.setEnabled(context.may_control)
        widgets.with_tip(
            self.disarm,
            "Disarm every trigger, and end all pulses" if context.may_control else VIEWING_KEY,
        )

    def _arm(self) -> None:
        if (chosen := self._rules.get(self.rule.currentText())) is not None:
            name, context = chosen[0]["name"], self._context
            question = f"Arm '{name}'? Its outputs can then fire at any moment."
            dialogs.confirm(
                self, question, "Arm", lambda: context.command(f"arm '{name}'", name, "arm")
            )

    def _pulse(self) -> None:
        if (chosen := self._rules.get(self.rule.currentText())) is not None:
            context, (member, rule) = self._context, chosen
            # In a hurry: a pulse that comes long after the click is worse than none.
            context.run(
                "pulse",
                lambda: context.urgent_rig.command(member["name"], "fire", rule=rule or None),
                lambda answer: context.notify(f"Manual pulse: {answer['outcome']}"),
            )

    def _disarm(self) -> None:
        def done(names: list[str]) -> None:
            self._context.notify(
                f"Disarmed: {', '.join(names)}" if names else "There is no trigger to disarm"
            )

        dialogs.withdraw_questions(self)
        self._context.run("confirm that the rig is DISARMED", self._context.urgent_rig.disarm, done)
