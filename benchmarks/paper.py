"""Reproduce both experiments of Theis & Yosri (2022): print the tables and write the plots.

python -m benchmarks.paper
"""

import time

from benchmarks import paper_categorical, paper_gaussian
from benchmarks.common import FIGURES


def main() -> None:
    for name, experiment in (("gaussian", paper_gaussian), ("categorical", paper_categorical)):
        start = time.perf_counter()
        text, plot = experiment.run()
        (FIGURES / f"paper-{name}.png").write_bytes(plot)
        print(f"{text}\n\nThe {name} experiment took {time.perf_counter() - start:.0f} s.\n", flush=True)


if __name__ == "__main__":
    main()
