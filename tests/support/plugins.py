"""Packages that declare plugins, laid out as pip leaves them."""

import textwrap

from rigstream_protocols import plugins


def write_package(folder, name, code, **groups):
    """Write the module `name` into `folder`, with entry points such as steps={"rms": "Rms"}."""
    info = folder / f"{name}-1.0.dist-info"
    info.mkdir(parents=True)
    (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
    lines = []
    for group, entries in groups.items():
        lines += [f"[rigstream.{group}]", *(f"{key} = {name}:{to}" for key, to in entries.items())]
    (info / "entry_points.txt").write_text("\n".join(lines) + "\n")
    (folder / f"{name}.py").write_text(textwrap.dedent(code).lstrip("\n"))


def use_packages(folder, monkeypatch):
    """Let this process find the packages in `folder`, until the test ends."""
    monkeypatch.syspath_prepend(folder)
    monkeypatch.setattr(plugins, "_entry_points", plugins._entry_points.__wrapped__)
