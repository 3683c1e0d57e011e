"""The processor time of a bifurcation diagram of each paper's network. It fails above 10 s."""

import io
import sys
import time

import netc

CASES = {
    "bowong2010": ("beta_B", (0, 6)),
    "hajri2023": ("beta_2", (0, 0.2)),
    "james2024": ("beta2", (0, 3)),
    "lobo2026": ("beta_B", (0.005, 0.05)),
    "shah2021": ("beta_B", (0, 0.1)),
}


def main():
    print("| Network | Parameter | Span | Branches | Points | Seconds, with the figure |")
    print("|---|---|---|--:|--:|--:|")
    longest = 0
    for name, (parameter, span) in CASES.items():
        start = time.process_time()
        found = netc.bifurcation(netc.load(name), parameter, span)
        netc.plot(found).savefig(io.BytesIO())
        longest = max(longest, seconds := time.process_time() - start)
        cells = [name, parameter, f"{span[0]} to {span[1]}", len(found.branches), len(found.points)]
        print("|", *(f"{cell} |" for cell in (*cells, f"{seconds:.1f}")))
    return longest > 10


if __name__ == "__main__":
    sys.exit(main())
