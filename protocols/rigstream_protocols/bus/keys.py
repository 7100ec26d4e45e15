"""CURVE keys, and the daemon's list of those it admits."""

import json
import logging
import os
import re
from dataclasses import dataclass
from pathlib import Path
from time import monotonic
from typing import NamedTuple

import zmq
from zmq.utils import z85

from rigstream_protocols.errors import FormatError, RigstreamError
from rigstream_protocols.textfiles import read_toml
from rigstream_protocols.wire import limits

log = logging.getLogger(__name__)

KEY_VARIABLE = "RIGSTREAM_KEY"
KEY_HELP = f"A key that the rig admits. Default: {KEY_VARIABLE}."
RIG_KEY = "rig.key"
ALLOW_LIST = "allowed.toml"
CONTROL, VIEW = ROLES = ("control", "view")
REVOKED = "revoked"  # in place of a role
SETTLE_SECONDS = 0.15  # an editor may empty the file for a moment as it saves it


class KeyHolder(NamedTuple):
    """A key that the allow-list names."""

    name: str
    rights: str  # its role on the allow-list: CONTROL or VIEW; or else REVOKED
    public: bytes = b""


@dataclass(frozen=True, repr=False)
class Key:
    """A secret key, and the public key of the rig that it opens."""

    path: Path
    secret: bytes
    public: bytes
    rig: bytes

    @classmethod
    def load(cls, path: Path) -> "Key":
        if not zmq.has("curve"):
            raise RigstreamError("this ZeroMQ was built without CURVE; install pyzmq from PyPI")
        if path.is_dir():
            raise FormatError(f"{path} is a folder; name one of its .key files")
        fields = read_toml(path)
        secret = _checked(fields.get("secret"), path, "secret")
        return cls(path, secret, zmq.curve_public(secret), _checked(fields.get("rig"), path, "rig"))

    @classmethod
    def find(cls, path: str | Path | None) -> "Key | None":
        """The key at `path`, else the one that the environment names, else none."""
        path = path or os.environ.get(KEY_VARIABLE)
        return cls.load(Path(path).expanduser()) if path else None


def _checked(text: object, path: Path, what: str) -> bytes:
    try:
        if isinstance(text, str) and len(text) == 40 and z85.decode(text.encode("ascii")):
            return text.encode("ascii")
    except Exception:  # z85 raises KeyError, ValueError or struct.error, by the character
        pass
    raise FormatError(f"{path} has no valid '{what}' key; make keys with `rigstream keys`")


class AllowList:
    """The file beside the rig's key. It is read again whenever it changes.

    A new key is admitted at once. One is revoked or lowered when the file has come to rest.
    """

    def __init__(self, rig_key: Key) -> None:
        if rig_key.public != rig_key.rig:
            raise RigstreamError(f"{rig_key.path} is a client's key; the daemon needs {RIG_KEY}")
        self._own = {rig_key.public: KeyHolder("rig", CONTROL, rig_key.public)}
        self._path = rig_key.path.with_name(ALLOW_LIST)
        self._stamp = self._current_stamp()
        self._holders = read_allow_list(self._path)
        self._unsettled: tuple[float, dict[bytes, KeyHolder]] | None = (
            None  # when, and what was read
        )
        self._withdrawn: dict[bytes, tuple[float, KeyHolder]] = {}  # when each lost control

    def holder(self, public: bytes) -> KeyHolder | None:
        return self._own.get(public) or self._holders.get(public)

    def former(self, public: bytes) -> KeyHolder | None:
        """What a key was, if it has stopped being a control key only just now."""
        when, holder = self._withdrawn.get(public, (0.0, None))
        return holder if monotonic() - when < limits.GRACE_SECONDS else None

    def refresh(self) -> None:
        stamp = self._current_stamp()
        if stamp != self._stamp:
            self._stamp, self._unsettled = stamp, None
            try:
                holders = read_allow_list(self._path)
            except FormatError as error:
                # A slip of the editor must not lock the recorder out in mid-experiment.
                log.warning("keeping the previous allow-list: %s", error)
            else:
                self._holders, self._unsettled = holders | self._holders, (monotonic(), holders)
        elif self._unsettled is not None and monotonic() - self._unsettled[0] >= SETTLE_SECONDS:
            self._adopt(self._unsettled[1])

    def _adopt(self, holders: dict[bytes, KeyHolder]) -> None:
        for public, before in self._holders.items():
            role = holders[public].rights if public in holders else REVOKED
            if role == CONTROL:
                self._withdrawn.pop(public, None)
            elif role != before.rights:
                change = "may now only view" if role == VIEW else "is revoked"
                log.warning("the key '%s' %s", before.name, change)
                if before.rights == CONTROL:
                    self._withdrawn[public] = monotonic(), before
        self._holders, self._unsettled = holders, None

    def _current_stamp(self) -> tuple[int, int] | None:
        try:
            status = self._path.stat()
        except OSError:
            return None
        return status.st_mtime_ns, status.st_size


def read_allow_list(path: Path) -> dict[bytes, KeyHolder]:
    """Read the keys that a rig admits, by their public keys."""
    holders = {}
    for name, entry in read_toml(path).items():
        role = str(entry.get("role")).strip().lower() if isinstance(entry, dict) else None
        if role not in ROLES:
            raise FormatError(f'{path}: [{name}] needs role = "control" or role = "view"')
        public = _checked(entry.get("public"), path, f"{name}.public")
        holders[public] = KeyHolder(name, role, public)
    return holders


def create_keys(folder: Path) -> list[Path]:
    """Make a rig's key, one client key of each role, and the allow-list."""
    for name in (RIG_KEY, ALLOW_LIST, *(f"{role}.key" for role in ROLES)):
        if (folder / name).exists():
            raise RigstreamError(
                f"{folder / name} exists, and keys are never overwritten; "
                "add one with --add NAME, or choose another folder"
            )
    folder.mkdir(parents=True, exist_ok=True, mode=0o700)
    public, secret = zmq.curve_keypair()
    _write_key(folder / RIG_KEY, secret, public, "The daemon's key. It stays on that machine.")
    (folder / ALLOW_LIST).write_text(
        "# The keys that this rig admits. Delete an entry to revoke its key.\n", encoding="utf-8"
    )
    return [folder / RIG_KEY, *(add_key(folder, role, role) for role in ROLES)]


def add_key(folder: Path, name: str, role: str) -> Path:
    """Make a client's key in `folder`, add it to the allow-list, and return its file."""
    if not re.fullmatch(r"[\w-]{1,60}", name):
        raise RigstreamError(f"a key's name may hold letters, digits, '-' and '_', unlike {name!r}")
    if role not in ROLES:
        raise RigstreamError(f"there is no role '{role}'; choose from {', '.join(ROLES)}")
    rig, path = Key.load(folder / RIG_KEY), folder / f"{name}.key"
    if path.exists() or name in read_toml(folder / ALLOW_LIST):
        raise RigstreamError(f"{folder} already has a key called '{name}'; choose another name")
    public, secret = zmq.curve_keypair()
    _write_key(path, secret, rig.public, f"A {role} key. Keep it as you would a password.")
    with (folder / ALLOW_LIST).open("a", encoding="utf-8") as allowed:
        title = json.dumps(name, ensure_ascii=False)
        allowed.write(f'\n[{title}]\nrole = "{role}"\npublic = "{public.decode()}"\n')
    return path


def _write_key(path: Path, secret: bytes, rig: bytes, remark: str) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
    with os.fdopen(descriptor, "w", encoding="utf-8") as file:
        file.write(f'# {remark}\nsecret = "{secret.decode()}"\nrig = "{rig.decode()}"\n')
