"""Run the benchmarks: all of them, or the groups or single ones named. Tables and figures go to results/."""

import argparse
import os
import platform
from importlib import import_module
from importlib.metadata import distributions
from pathlib import Path

import common

PACKAGES = ("timo_sc", "moscot", "SEACells", "POT", "cospar", "numpy", "numba")


def groups():
    """A group is a file of this folder with a list of BENCHMARKS."""
    files = [
        path for path in sorted(Path(__file__).parent.glob("*.py")) if "\nBENCHMARKS = " in path.read_text("utf-8")
    ]
    return {path.stem: import_module(path.stem).BENCHMARKS for path in files}


if __name__ == "__main__":
    found = groups()
    choices = {function.__name__: [function] for group in found.values() for function in group} | found
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(choices))
    names = parser.parse_args().names or list(found)
    if unknown := set(names) - set(choices):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    common.quiet()
    packages = ", ".join(f"{name} {installed.version}" for name in PACKAGES for installed in distributions(name=name))
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}; {packages}")
    for name in names:
        for function in choices[name]:
            function()
    if common.MISSED:
        raise SystemExit("These limits were missed:\n" + "\n".join(common.MISSED))
