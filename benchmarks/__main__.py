"""Race the peers, and print a table of ratios with the hardware.

Run it from the project's root, on a quiet machine:

    python -m benchmarks                  everything
    python -m benchmarks merge samples    some sections
"""

import argparse
import importlib
import importlib.metadata
import os
import platform
import sys
from pathlib import Path

SECTIONS = {
    "merge": "permanents",
    "auto": "permanents",
    "structure": "permanents",
    "peak": "permanents",
    "hafnians": "hafnians",
    "gaussian": "gaussian",
    "scale": "parallel",
    "tuning": "release",
    "first": "release",
    "mps": "states",
    "truncation": "truncation",
    "loops": "loops",
    "distributions": "counting",
    "samples": "counting",
    "loss": "counting",
    "imperfections": "counting",
    "bins": "bins",
    "labs": "labs",
    "special": "labs",
    "mixed": "mixed",
    "gradients": "gradients",
    "backends": "dropin",
    "plans": "plans",
    "modes": "modes",
    "files": "files",
}


def hardware() -> str:
    from llvmlite import binding

    name = platform.processor()
    if (info := Path("/proc/cpuinfo")).exists():
        lines = (line for line in info.read_text().splitlines() if line.startswith("model name"))
        name = next(lines, f":{name}").partition(":")[2].strip()
    features = os.environ.get("NUMBA_CPU_FEATURES", binding.get_host_cpu_features().flatten())
    vectors = next((f for f in ("avx512f", "avx2", "neon") if f"+{f}" in features.split(",")), "no")
    packages = "numpy", "numba", "quimb", "thewalrus", "perceval-quandela"
    versions = ", ".join(f"{p} {importlib.metadata.version(p)}" for p in packages)
    return (
        f"{name} ({binding.get_host_cpu_name()}), {os.cpu_count()} cores, {vectors.upper()} code. "
        f"Python {platform.python_version()}, {versions}."
    )


def main() -> int:
    parser = argparse.ArgumentParser(
        "python -m benchmarks", description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"unknown sections: {', '.join(sorted(unknown))}")
    # Before any library starts its threads.
    for library in ("OMP", "OPENBLAS", "MKL", "NUMBA"):
        os.environ[f"{library}_NUM_THREADS"] = "1"
    import exqalibur

    exqalibur.Config.compute_max_thread_count = 1
    print(hardware())
    missed = 0
    for name in chosen:
        section = getattr(importlib.import_module(f"benchmarks.{SECTIONS[name]}"), name)
        print(f"\n### {section.__doc__}\n\n| Job | Ours | Against | Result | Target |")
        print("|---|---|---|---|---|")
        for row in section():
            print(row, flush=True)
            missed += not row.met
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
