#!/usr/bin/env python3
"""Prints the licence notices of every crate that the packaged programs are built from."""

import json
import re
import subprocess
import sys
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parent.parent
NOTICE = re.compile(
    r"(^|\.)(licen[cs]e|copying|copyright|notice|unlicense)", re.IGNORECASE
)
# For a crate that names its licence and ships no text of it.
USUAL_TEXTS = {
    "MIT": "LICENSE-MIT",
    "Apache-2.0": "LICENSE-APACHE",
}


def cargo(*arguments: str) -> str:
    command = ["cargo", *arguments, "--locked"]
    return subprocess.check_output(command, cwd=ROOT, text=True)


def crates() -> Iterator[dict[str, Any]]:
    """Those of other projects. Build scripts count, since one embeds Swagger UI."""
    tree = cargo(
        "tree",
        *("--workspace", "--exclude=chronoloc-tests"),
        *("--edges=normal,build", "--prefix=none"),
    )
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()}
    metadata = cargo("metadata", "--format-version=1", "--filter-platform=host-tuple")
    for crate in json.loads(metadata)["packages"]:
        if crate["source"] and (crate["name"], f"v{crate['version']}") in linked:
            yield crate


def shipped_texts(folder: Path) -> Iterator[str]:
    """Also those of code that the crate bundles, loose or zipped."""
    for path in sorted(folder.rglob("*")):
        if path.suffix == ".zip" and zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                for name in filter(is_notice, archive.namelist()):
                    yield archive.read(name).decode(errors="replace")
        elif path.is_file() and is_notice(path.name):
            yield path.read_text(errors="replace")


def is_notice(name: str) -> bool:
    path = Path(name)
    is_code = path.suffix in {".rs", ".js", ".jsx", ".py", ".c", ".h"}
    return bool(NOTICE.search(path.name)) and not is_code and not name.endswith("/")


def usual_text(crate: dict[str, Any]) -> str:
    """The text of a licence that the crate offers, less our own line of copyright."""
    for name, file in USUAL_TEXTS.items():
        if name in re.split(r" OR |/", crate["license"] or ""):
            return re.sub(r"(?m)^Copyright .*\n+", "", (ROOT / file).read_text())
    sys.exit(f"{crate['name']} ships no text of its licence, {crate['license']}")


def main() -> None:
    users: dict[str, list[str]] = {}
    for crate in crates():
        authors = ", ".join(crate["authors"]) or "its authors"
        title = f"{crate['name']} {crate['version']} ({crate['license']}), by {authors}"
        texts = list(shipped_texts(Path(crate["manifest_path"]).parent))
        for text in dict.fromkeys(texts or [usual_text(crate)]):
            users.setdefault(text.strip(), []).append(title)
    print("The programs are built from these crates, whose source is on crates.io.")
    for text, titles in users.items():
        print("", "=" * 80, *titles, "-" * 80, text, sep="\n")


if __name__ == "__main__":
    main()
