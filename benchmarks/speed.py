"""Every table of speed and memory. Run nothing else meanwhile."""

import subprocess
import sys

if __name__ == "__main__":
    waits, races = ("first_answer", "whole_jobs"), ("fitting", "least_squares", "search")
    for name in (*waits, *races, "pipeline", "intervals", "scaling", "host_overhead", "speedups"):
        subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=True)
