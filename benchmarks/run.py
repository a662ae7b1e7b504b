"""Run every benchmark and print its tables as Markdown.

Each script can also run alone, and has more options there. The exit status is 1 if any of them
found a wrong or disputed answer.
"""

import argparse
import importlib.util
import os
import platform
import subprocess
import sys
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

NAMES = [
    "ev",
    "devices",
    "studies",
    "wide",
    "beyond",
    "design",
    "rounds",
    "checks",
    "reliability",
    "networks",
    "cluster",
]
PACKAGES = ["cvxgame", "cvxpy", "clarabel", "osqp", "piqp", "nashopt", "aequilibrae", "numba"]
CHARGES = Path("ev", "norway_trondheim_2021.csv")


def installed():
    for package in PACKAGES:
        try:
            yield f"{package} {version(package)}"
        except PackageNotFoundError:
            continue


def arguments_for(name, data, quick):
    """The script's arguments, or the reason why it cannot run."""
    if name == "networks":
        if data is None:
            return "it needs the road data: give --data"
        small = ["--networks", "Braess", "SiouxFalls", "--drivers", "10", "--iterations", "20"]
        return [str(data), *(small if quick else [])]
    if name == "cluster" and importlib.util.find_spec("distributed") is None:
        return "it needs Dask: pip install '.[benchmark]'"
    arguments = ["--quick"] if quick else []
    if name in ("ev", "wide") and data is not None and (data / CHARGES).exists():
        arguments += ["--charges", str(data / CHARGES)]
    if name == "design" and data is not None:
        arguments += ["--data", str(data)]
    if name == "reliability":
        arguments += ["--jobs", str(os.cpu_count() or 1)]
    return arguments


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--only", nargs="+", choices=NAMES, default=NAMES, help="the benchmarks to run")
    add("--quick", action="store_true", help="small sizes only")
    data = os.environ.get("CVXGAME_DATA") or None
    add("--data", type=Path, default=data, metavar="DIR", help="real data (default: CVXGAME_DATA)")
    options = parser.parse_args()
    if options.data is not None and not options.data.is_dir():
        parser.error(f"{options.data} is not a directory")
    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}")
    print(", ".join(installed()), flush=True)
    failed = []
    for name in options.only:
        arguments = arguments_for(name, options.data, options.quick)
        script = Path(__file__).with_name(f"{name}.py")
        if isinstance(arguments, str):
            print(f"\n{script.name} is left out, because {arguments}.", flush=True)
        elif subprocess.run([sys.executable, script, *arguments]).returncode:
            failed.append(script.name)
    return f"Failed: {', '.join(failed)}" if failed else 0


if __name__ == "__main__":
    sys.exit(main())
