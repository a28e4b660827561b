"""``python -m fee_econ`` is ``fee-econ``."""

from fee_econ.cli import main

if __name__ == "__main__":
    raise SystemExit(main())
