"""Run the benchmarks: all of them, or the groups or single ones named. Tables and figures go to results/."""

import argparse
import os
import platform
from importlib.metadata import version

import accuracy
import common
import speed
import uncertainty

GROUPS = {
    "speed": [
        speed.scaling,
        speed.atlas_results,
        speed.real_scale,
        speed.seacells,
        speed.approximation,
        speed.solver,
        speed.bootstrap,
        speed.first_call,
    ],
    "accuracy": [
        accuracy.worm,
        accuracy.without_labels,
        accuracy.true_growth,
        accuracy.clones,
        accuracy.growth_genes,
        accuracy.held_out,
    ],
    "uncertainty": [
        uncertainty.convergence,
        uncertainty.intervals,
        uncertainty.conditions,
        uncertainty.false_rejections,
        uncertainty.real_conditions,
    ],
}

if __name__ == "__main__":
    choices = GROUPS | {function.__name__: [function] for group in GROUPS.values() for function in group}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(choices))
    names = parser.parse_args().names or list(GROUPS)
    if unknown := set(names) - set(choices):
        parser.error(f"no benchmark is called {', '.join(unknown)}")
    common.quiet()
    packages = ", ".join(
        f"{name} {version(name)}" for name in ("timo_sc", "moscot", "SEACells", "POT", "numpy", "numba")
    )
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}; {packages}")
    for name in names:
        for function in choices[name]:
            function()
