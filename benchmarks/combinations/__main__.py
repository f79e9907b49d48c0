"""Print a line for each set-up of a range: `python benchmarks/combinations FIRST END`."""

import argparse
import pathlib
import sys

# Python puts this folder on the path, but the package is imported from the one above.
sys.path.insert(0, str(pathlib.Path(__file__).resolve().parents[1]))

from combinations.comparison import compare
from combinations.convergence import check_convergence
from combinations.setup import SEED


def main() -> int:
    """Run the set-ups one after another. The status is 1 if any has failed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, help="the first set-up's index")
    parser.add_argument("end", type=int, help="the index after the last set-up's")
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument(
        "--convergence",
        action="store_true",
        help="compare the reference with itself at twice the nodes, and not with jaxdm",
    )
    arguments = parser.parse_args()
    check = check_convergence if arguments.convergence else compare
    failures = 0
    for index in range(arguments.first, arguments.end):
        result = check(index, arguments.seed)
        print(result, flush=True)
        failures += result.has_failed
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
