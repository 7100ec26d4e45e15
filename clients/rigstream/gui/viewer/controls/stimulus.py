"""Arm, a manual pulse, and disarm."""

from PyQt5.QtCore import Qt
from PyQt5.QtWidgets import QWidget

from rigstream.gui.common import dialogs, theme, widgets
from rigstream.gui.viewer.session import VIEWING_KEY, Session
from rigstream_protocols.wire.fields import Fields
from rigstream_services.figures import palette

DISARM_KEY = "F12"


class StimulusControls(QWidget):
    def __init__(self, session: Session) -> None:
        super().__init__()
        self._session = session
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
        session, triggers = self._session, self._session.services("armed")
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
            "last heard: " * session.is_out_of_date + ("ARMED" if armed else "disarmed")
        )
        widgets.tipped(
            self.state, "\n".join(f"{m['name']}: {m['health'].get('summary')}" for m in triggers)
        )
        widgets.fill(self.state, palette.WARNING if armed else None)
        chosen, obstacle = self._rules.get(self.rule.currentText()), session.obstacle
        is_armed = chosen is not None and chosen[0]["name"] in armed
        widgets.tipped(self.arm, obstacle or "Let this trigger fire").setEnabled(
            not (obstacle or is_armed)
        )
        tip = "Fire once, within the trigger's limits" if is_armed else "Arm the trigger first"
        widgets.tipped(self.pulse, obstacle or tip).setEnabled(is_armed and not obstacle)
        # Even while the rig seems silent, since it may be only the data that does not come.
        self.disarm.setEnabled(session.may_control)
        widgets.tipped(
            self.disarm,
            "Disarm every trigger, and end all pulses" if session.may_control else VIEWING_KEY,
        )

    def _arm(self) -> None:
        if (chosen := self._rules.get(self.rule.currentText())) is not None:
            name, session = chosen[0]["name"], self._session
            question = f"Arm '{name}'? Its outputs can then fire at any moment."
            dialogs.confirm(
                self, question, "Arm", lambda: session.command(f"arm '{name}'", name, "arm")
            )

    def _pulse(self) -> None:
        if (chosen := self._rules.get(self.rule.currentText())) is not None:
            session, (member, rule) = self._session, chosen
            # In a hurry: a pulse that comes long after the click is worse than none.
            session.run(
                "pulse",
                lambda: session.hurried_rig.command(member["name"], "fire", rule=rule or None),
                lambda answer: session.tell(f"Manual pulse: {answer['outcome']}"),
            )

    def _disarm(self) -> None:
        def done(names: list[str]) -> None:
            self._session.tell(
                f"Disarmed: {', '.join(names)}" if names else "There is no trigger to disarm"
            )

        dialogs.withdraw_questions(self)
        self._session.run(
            "confirm that the rig is DISARMED", self._session.hurried_rig.disarm, done
        )
