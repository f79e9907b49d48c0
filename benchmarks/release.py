"""This checkout against an earlier release, in one run. This is a part of `speed.py`."""

import contextlib
import functools
import os
import pathlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator

from measure import Line, process, side_by_side
from real_detector import XENON
from setups import REFERENCE_COMMAND

RELEASE = "525d1ff"
CHECKOUT = pathlib.Path(__file__).parents[1]
# It runs the study that each line of its input names, and answers with an empty line.
WORKER = """
import sys, setups
studies = {name: getattr(setups, name)() for name in ("reference_study", "xenon_study")}
for line in sys.stdin:
    setups.run(studies[line.strip()])
    print(flush=True)
"""


def unpack(folder: pathlib.Path) -> dict[str, str]:
    """Both versions of the package side by side, and the search path that finds each."""
    shutil.copytree(CHECKOUT / "jaxdm", folder / "now" / "jaxdm")
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxdm"], cwd=CHECKOUT)
    (folder / "then").mkdir()
    subprocess.run(["tar", "-x", "-C", folder / "then"], input=archive, check=True)
    subprocess.run([sys.executable, "-m", "compileall", "-q", folder], check=True)
    benchmarks = CHECKOUT / "benchmarks"
    return {name: f"{folder / name}{os.pathsep}{benchmarks}" for name in ("then", "now")}


@contextlib.contextmanager
def worker(path: str) -> Iterator[Callable[[str], None]]:
    """Gives a function that runs a study in a process of its own, which keeps its programs."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": path}
    with subprocess.Popen([sys.executable, "-P", "-c", WORKER], env=environment, **pipes) as child:

        def run(study: str) -> None:
            print(study, file=child.stdin, flush=True)
            if not child.stdout.readline():
                raise RuntimeError(f"{study} failed")

        yield run


def first_run(path: str, *arguments: str) -> None:
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-P", *arguments]
        process(command, PYTHONPATH=path, JAX_COMPILATION_CACHE_DIR=cache)


def against_release() -> Iterator[Line]:
    """What checked tables and searches for several peaks cost the fits that need neither."""
    with tempfile.TemporaryDirectory() as folder:
        paths = unpack(pathlib.Path(folder))
        with worker(paths["then"]) as then, worker(paths["now"]) as now:
            for study in ("reference_study", "xenon_study"):
                calls = {"then": functools.partial(then, study)}
                calls["now"] = functools.partial(now, study)
                side_by_side(calls, 1)
                times = side_by_side(calls, 21)
                yield Line(f"{study}, compiled", times["now"], "s")
                yield Line(f"  over {RELEASE}", times["now"] / times["then"], most=1.1)
        xenon_study = "import setups; setups.run(setups.xenon_study())"
        jobs = {
            "reference_study": (["-m", "jaxdm", *REFERENCE_COMMAND], 1.1),
            "xenon_study": (["-c", xenon_study], 1.1),
            "the xenon fit": (["-m", "jaxdm", "fit", str(XENON)], 1.2),
        }
        for name, (arguments, bound) in jobs.items():
            calls = {k: functools.partial(first_run, path, *arguments) for k, path in paths.items()}
            times = side_by_side(calls, 5)
            yield Line(f"{name}, first run", times["now"], "s")
            yield Line(f"  over {RELEASE}", times["now"] / times["then"], most=bound)
