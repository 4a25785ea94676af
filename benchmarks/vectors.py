"""Show that the hot loops vectorise: count the floating-point instructions in their machine code.

uv run benchmarks/vectors.py

It compiles the kernels afresh, for x86-64 or ARM64, by forecasting a small simulated chain.
"""

import os
import re
import tempfile
from collections import Counter

X86 = r"^\s+v?(?:add|sub|mul|div|sqrt|fn?m(?:add|sub)\d*)([ps])[sd]\s.*%([xyz])mm\d+"
ARM = r"^\s+f(?:add|sub|mul|div|sqrt|mla|mls|madd|msub)(\.\d|\s+v)?"


def arithmetic(assembly: str) -> Counter[int]:
    """Instructions by the bits of their registers, and 0 for those on a single number."""
    on_x86, on_arm = (re.findall(pattern, assembly, re.MULTILINE) for pattern in (X86, ARM))
    bits = {"x": 128, "y": 256, "z": 512}
    widths = [bits[register] if kind == "p" else 0 for kind, register in on_x86]
    return Counter(widths or [128 if vector else 0 for vector in on_arm])


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["NUMBA_CACHE_DIR"] = scratch  # numba does not show code that it has loaded
        from dlfm.kernels import factor_paths, filtering, forecasting, mixture
        from dlfm.retail import features
        from pipeline.blocks import kernels
        from pipeline.retail import run
        from pipeline.runner import InProcessRunner
        from pipeline.settings import RunSettings
        from pipeline.simulation import simulate_chain

        chain = simulate_chain(f"{scratch}/chain", stores=2, items=40, days=60)
        run(RunSettings(sales=chain.sales, out=f"{scratch}/out"), InProcessRunner())

    hot = {
        "prices and listings": features._follow_rows,
        "filter": filtering._filter,
        "predictors' moments": forecasting._forecast,
        "factors' paths": factor_paths._blend,
        "items' paths": mixture.draw_units,
        "windows": kernels.sum_windows,
    }
    print(f"{'instructions':22}{'vector':>8}{'scalar':>8}  widest")
    for name, kernel in hot.items():
        counts = arithmetic(kernel.inspect_asm(kernel.signatures[0]))
        print(f"{name:22}{counts.total() - counts[0]:8,}{counts[0]:8,}  {max(counts)} bits")


if __name__ == "__main__":
    main()
