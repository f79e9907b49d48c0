"""The version, which says exactly which code made a result.

Every result records it. The build tool runs this file alone, so it imports nothing of jaxdm.
"""

import functools
import hashlib
import importlib.metadata
import pathlib
import subprocess

RELEASE = "0.2.0"

_PACKAGE = pathlib.Path(__file__).resolve().parent
_COMMIT_DIGITS = 12
_CHECKSUM_DIGITS = 8
_SECONDS_FOR_GIT = 20


@functools.cache
def version() -> str:
    """Give the release, followed by what identifies the code within it.

    A package that was installed from a wheel has the version that its build recorded. Otherwise:

        0.2.0+g91d01b6c2e4f                     a git checkout, at this commit
        0.2.0+g91d01b6c2e4f.modified.h3fa85c10  the same with changes, and the `source_checksum`
        0.2.0+source.h3fa85c10                  code that came without its history
    """
    commit = _git("rev-parse", "HEAD")
    if not commit:
        return _installed_version() or f"{RELEASE}+source.{source_checksum()}"
    version_of_commit = f"{RELEASE}+g{commit[:_COMMIT_DIGITS]}"
    changes = _git("status", "--porcelain", "--untracked-files=all", "--", _PACKAGE.name)
    if changes == "":  # not None, which means that git could not tell
        return version_of_commit
    return f"{version_of_commit}.modified.{source_checksum()}"


@functools.cache
def source_checksum() -> str:
    """Give a checksum of the names and bytes of the package's files, such as "h3fa85c10".

    Files outside the package's folder, such as those under docs/, do not count.
    """
    digest = hashlib.sha256()
    for path in sorted(_PACKAGE.rglob("*")):
        if path.is_file() and "__pycache__" not in path.parts:
            digest.update(path.relative_to(_PACKAGE).as_posix().encode() + path.read_bytes())
    # It starts with a letter, since a part of a version that is all digits loses its leading zeros.
    return f"h{digest.hexdigest()[:_CHECKSUM_DIGITS]}"


def _git(*arguments: str) -> str | None:
    """Give what git prints about jaxdm's own checkout: None without one, or if git fails."""
    checkout = _PACKAGE.parent
    if not _is_jaxdms_checkout(checkout):
        return None
    # Naming the repository keeps the caller's GIT_DIR, which hooks set, from choosing another.
    command = ["git", "--no-optional-locks", f"--git-dir={checkout / '.git'}", "--work-tree=."]
    try:
        process = subprocess.run(
            [*command, *arguments],
            cwd=checkout,
            capture_output=True,
            text=True,
            timeout=_SECONDS_FOR_GIT,
        )
    except (OSError, subprocess.TimeoutExpired):
        return None
    return process.stdout.strip() if process.returncode == 0 else None


def _is_jaxdms_checkout(folder: pathlib.Path) -> bool:
    """Say whether a folder is jaxdm's repository, and not a user's with a copy of the package."""
    project_file = folder / "pyproject.toml"
    if not ((folder / ".git").exists() and project_file.is_file()):
        return False
    return b'name = "jaxdm"' in project_file.read_bytes()


def _installed_version() -> str | None:
    """Give the version that the build recorded, if this copy of the package is an installed one."""
    for distribution in importlib.metadata.distributions(name="jaxdm", path=[str(_PACKAGE.parent)]):
        if distribution.read_text("RECORD") is not None:  # an installer's list of the files
            return distribution.version
    return None
