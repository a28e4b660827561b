"""The Talabat study on the real orders, which must be in ``FEE_ECON_DATA`` or ``data/raw``."""

from __future__ import annotations

import fee_econ as fe
from benchmarks.recording import record
from fee_econ.data.sources import resolve
from fee_econ.report.replication import talabat_figures


def main() -> None:
    path = resolve("talabat", None)
    figures = talabat_figures(fe.load_talabat(path))
    record("talabat", figures, data="the real Talabat orders", data_file=path)


if __name__ == "__main__":
    main()
