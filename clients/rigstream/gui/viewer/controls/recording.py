"""Subject, record and stop, and notes. They go to every recorder of the rig."""

import socket
from collections.abc import Callable
from pathlib import Path

from PyQt5.QtWidgets import QApplication, QWidget

from rigstream.api import overview
from rigstream.gui.common import dialogs, widgets
from rigstream.gui.viewer.alarms import is_blocked
from rigstream.gui.viewer.context import WindowContext
from rigstream.gui.viewer.controls.launching import launch
from rigstream_protocols.errors import RigstreamError
from rigstream_protocols.wire.fields import Fields
from rigstream_protocols.wire.limits import NAME_CHARACTERS
from rigstream_services.figures import palette
from rigstream_services.recorder.settings import RecordSettings

RECORD, STOP, START, RESUME = "● Record", "■ Stop…", "Start a recorder…", "Restart the recorder"
TIPS = {
    RECORD: "Begin a recording, and copy its path (Ctrl+R)",
    STOP: "End the recording",
    START: "No recorder is running. Start one on this computer; it stays when this window closes.",
    RESUME: "It goes on with the same recording, and fills the hole from the daemon's history",
}
FALLBACK_TIP = "Choose a folder on another disk, where the recording goes on if its own disk fails"


class RecordingControls(QWidget):
    def __init__(self, context: WindowContext) -> None:
        super().__init__()
        self._context, self._busy = context, False
        self.subject, self.note = (
            widgets.TextField("", "subject", 13),
            widgets.TextField("", "note", 24),
        )
        self.subject.setMaxLength(200)
        self.note.setMaxLength(1000)
        self.record, self.state = widgets.button(RECORD, "", self._press), widgets.ElidedLabel()
        self.fallback = widgets.button("Fallback…", "", self._choose_fallback)
        self.subject.returnPressed.connect(self._rename)
        self.note.returnPressed.connect(self._add_note)
        self.setLayout(layout := widgets.row(self.subject, self.record, self.fallback))
        layout.addWidget(self.state, 3)
        layout.addWidget(self.note, 2)

    def refresh(self) -> None:
        recorders, active = self._recorders(), self._recorders(recording=True)
        disabled_reason, first = self._context.disabled_reason, next(iter(active + recorders), None)
        text = STOP if active else RECORD if recorders else RESUME if self._dead() else START
        self.record.setText(text)
        widgets.with_tip(self.record, disabled_reason or TIPS[text]).setEnabled(
            not (disabled_reason or self._busy)
        )
        widgets.with_tip(self.subject, disabled_reason or "The subject. Enter tells the recorder.")
        self.subject.setEnabled(not disabled_reason)
        why_not = disabled_reason or (
            None if active else "Notes are stored in a recording; begin one first"
        )
        widgets.with_tip(self.note, why_not or "Enter stores it at this moment (Ctrl+N)")
        self.note.setEnabled(not why_not)
        self.note.setPlaceholderText("note" if active else "notes need a recording")
        if first is not None and not self.subject.isModified():
            self.subject.follow(first["health"].get("subject") or "")
        self.subject.mark_unsent(bool(first) and self.subject.isModified())
        self._show_state(recorders, active)
        self._show_fallback(disabled_reason)

    def begin(self) -> None:
        """The shortcut, which never stops one."""
        if self.record.text() != STOP:
            self.record.click()

    def _show_state(self, recorders: list[Fields], active: list[Fields]) -> None:
        parts, healths = [], [member["health"] for member in active or recorders]
        blocked = [member["name"] for member in active if is_blocked(member["health"])]
        if blocked:
            parts.append("NOT RECORDING" + f" ({', '.join(blocked)})" * (len(recorders) > 1))
        elif active:
            parts.append(f"● REC {overview.duration(max(h.get('seconds') or 0 for h in healths))}")
            parts += [f"{len(active)} of {len(recorders)} recorders"] * (len(recorders) > 1)
        else:
            parts.append(
                "Not recording"
                if recorders
                else ""
                if self._context.disabled_reason
                else "No recorder"
            )
        if healths:
            tightest = min(healths, key=lambda health: health.get("free_bytes") or 0)
            free = (tightest.get("free_bytes") or 0) / 2**30
            parts.append(f"{free:.1f} GiB left{_lasting(tightest.get('seconds_left'))}")
        is_old = bool(recorders) and self._context.is_out_of_date
        paths = "\n".join(str(health["path"]) for health in healths if health.get("path"))
        self.state.show_text("Last heard: " * is_old + " · ".join(parts), paths)
        colour = palette.ALARM if blocked else palette.GOOD if active else None
        widgets.fill(self.state, palette.NEUTRAL if is_old else colour)

    def _show_fallback(self, disabled_reason: str | None) -> None:
        recorders = self._context.services("fallback")
        chosen = [
            f"'{member['name']}' falls back to {member['health']['fallback']}"
            for member in recorders
            if member["health"]["fallback"]
        ]
        self.fallback.setVisible(bool(recorders))
        self.fallback.setText("Fallback ✔" if 0 < len(chosen) == len(recorders) else "Fallback…")
        widgets.with_tip(self.fallback, "\n".join([disabled_reason or FALLBACK_TIP, *chosen]))
        self.fallback.setEnabled(not (disabled_reason or self._busy))

    def _choose_fallback(self) -> None:
        def send(folder: Path | str) -> None:
            def done(_: list[Fields]) -> None:
                preferences.set("fallback", str(folder))
                self._context.notify(f"The fallback is {folder}")

            self._send("set the fallback", recorders, done, fallback={"folder": str(folder)})

        able, preferences = self._context.services("fallback"), self._context.preferences
        recorders = [member for member in able if is_blocked(member["health"])] or able
        last = preferences.get("fallback", "")
        if elsewhere := sorted({m["host"] for m in recorders} - {_this_host()}):
            dialogs.ask_text(self, f"The fallback folder on {', '.join(elsewhere)}", last, send)
        else:
            dialogs.ask_path(self, "The fallback folder", last or str(Path.home()), send, None)

    def _recorders(self, recording: bool | None = None) -> list[Fields]:
        own = self._context.services("recording")
        return [m for m in own if recording in (None, m["health"]["recording"])]

    def _dead(self) -> Fields | None:
        """A recorder of this computer that died with a recording open."""
        here, dead = _this_host(), self._context.services("path", live=False)
        return next((m for m in dead if m["host"] == here and m["health"]["path"]), None)

    def _press(self) -> None:
        text, folder = self.record.text(), self._context.preferences.get("recordings", "")
        if text == STOP:
            active = self._recorders(recording=True)
            question = f"Stop recording {self.subject.text()}".strip() + "?"
            dialogs.confirm(
                self,
                question,
                "Stop",
                lambda: self._send("stop recording", active, self._stopped, stop={}),
            )
        elif text == RECORD:
            named = (
                {"subject": {"subject": self.subject.text().strip()}}
                if self.subject.isModified()
                else {}
            )
            self._send("begin recording", self._recorders(), self._started, **named, start={})
        elif (dead := self._dead()) is not None:
            health = dead["health"]
            out = Path(health.get("out") or Path(health["path"]).parent)
            self._launch(out, name=dead["name"], fallback=health.get("fallback"))
        else:
            dialogs.ask_path(self, "The folder for recordings", folder, self._launch_in, kinds=None)

    def _launch_in(self, folder: Path) -> None:
        self._context.preferences.set("recordings", str(folder))
        self._launch(folder, subject=self.subject.text().strip() or None)

    def _launch(self, folder: Path, **more: object) -> None:
        context, settings = (
            self._context,
            RecordSettings.parse({"out": folder, "standby": True, **more}),
        )

        def done(name: str) -> None:
            self._sent()
            context.notify(f"'{name}' is running, and records into {folder}")

        assert context.receiver is not None
        link, self._busy = context.receiver.link, True
        context.run(
            "start a recorder", lambda: launch("record", settings, link), done, self._failed
        )

    def _rename(self) -> None:
        def send() -> None:
            self._send(
                "set the subject",
                self._recorders(),
                lambda _: self._sent(),
                subject={"subject": name},
            )

        name = self.subject.text().strip()
        if self._recorders(recording=True) and self.subject.isModified():
            dialogs.confirm(
                self, f"Change the subject of the recording under way to '{name}'?", "Change", send
            )
        elif self._recorders() and self.subject.isModified():
            send()

    def _add_note(self) -> None:
        def done(_: list[Fields]) -> None:
            self._context.notify(f"Noted: {text}")
            if self.note.text().strip() == text:  # it stays until it is stored
                self.note.clear()

        if (text := self.note.text().strip()) and not self._busy:
            self._send("store the note", self._recorders(recording=True), done, note={"text": text})

    def _started(self, answers: list[Fields]) -> None:
        self._sent()
        if (clipboard := QApplication.clipboard()) is not None:
            clipboard.setText(answers[0]["path"])
        if "warning" not in answers[0]:  # which the banner shows
            self._context.notify(f"Recording to {answers[0]['path']} (copied)")

    def _stopped(self, answers: list[Fields]) -> None:
        if "warning" not in answers[0]:
            self._context.notify(f"Recorded {answers[0]['path']}, with {answers[0]['gaps']} gaps")

    def _sent(self) -> None:
        self._busy = False
        self.subject.setModified(False)

    def _failed(self, why: str) -> None:
        self._busy = False
        self._context.raise_alarm(why)

    def _send(
        self,
        doing: str,
        recorders: list[Fields],
        done: Callable[[list[Fields]], None],
        **commands: Fields,
    ) -> None:
        """One that fails does not keep the others from it."""

        def work() -> list[Fields]:
            answers, problems = [], []
            for name in (member["name"] for member in recorders):
                try:
                    answers += [
                        self._context.rig.command(name, c, **own) for c, own in commands.items()
                    ][-1:]
                except RigstreamError as error:
                    problems.append(f"{name}: {error}")
            if problems or not answers:
                raise RigstreamError("; ".join(problems) or "no recorder is there for it")
            return answers

        def finished(answers: list[Fields]) -> None:
            self._busy = False
            done(answers)

        self._busy = True
        self._context.run(doing, work, finished, self._failed)


def _this_host() -> str:
    return socket.gethostname()[:NAME_CHARACTERS]


def _lasting(seconds: float | None) -> str:
    if not seconds:
        return ""
    size, unit = (
        (60, "min") if seconds < 7200 else (3600, "h") if seconds < 3e5 else (86400, "days")
    )
    return f" ({seconds // size:.0f} {unit})"
