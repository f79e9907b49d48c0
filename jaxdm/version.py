"""The version, which says exactly which code made a result.

The build reads this file too, so it imports nothing of jaxdm.
"""

import functools
import hashlib
import importlib.metadata
import pathlib
import subprocess

RELEASE = "0.2.0"

_PACKAGE = pathlib.Path(__file__).resolve().parent


@functools.cache
def version() -> str:
    """The release, then "+" and the commit, as in "0.2.0+g91d01b6c2e4f".

    A checkout with changes adds ".modified." and a checksum of the package's files. Code that came
    without its history has "source." and that checksum in place of the commit.
    """
    if commit := _git("rev-parse", "HEAD"):
        of_commit = f"{RELEASE}+g{commit[:12]}"
        if _git("status", "--porcelain", "--untracked-files=all", "--", _PACKAGE.name) != "":
            return f"{of_commit}.modified.{source_checksum()}"
        return of_commit
    return _as_installed() or f"{RELEASE}+source.{source_checksum()}"


def _git(*arguments: str) -> str | None:
    """What git prints about jaxdm's own checkout. It is None without that, or if git fails."""
    checkout = _PACKAGE.parent
    if not ((checkout / ".git").exists() and _is_our_project(checkout / "pyproject.toml")):
        return None
    # Naming the repository keeps the caller's GIT_DIR, which hooks set, from choosing another.
    command = ["git", "--no-optional-locks", f"--git-dir={checkout / '.git'}", "--work-tree=."]
    try:
        done = subprocess.run(
            [*command, *arguments], cwd=checkout, capture_output=True, text=True, timeout=20
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return done.stdout.strip() if done.returncode == 0 else None


def _is_our_project(settings: pathlib.Path) -> bool:
    """A copy of the package may lie in a user's repository, whose commits are not ours."""
    return settings.is_file() and b'name = "jaxdm"' in settings.read_bytes()


def _as_installed() -> str | None:
    """The version that the build recorded, if this copy of the package is the installed one."""
    for found in importlib.metadata.distributions(name="jaxdm", path=[str(_PACKAGE.parent)]):
        if found.read_text("RECORD") is not None:
            return found.version
    return None


@functools.cache
def source_checksum() -> str:
    """One of all the package's files, which stays the same when only the docs change."""
    files = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            files.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    return f"h{files.hexdigest()[:8]}"  # a part that is all digits would lose its leading zeros
