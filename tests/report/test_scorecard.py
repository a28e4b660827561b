import pytest

from fee_econ.report import scorecard
from fee_econ.report.recorded import load_recorded
from fee_econ.report.sources import RECORDED


@pytest.mark.parametrize(
    ("ours", "verdict"), [(-7.184, "matches"), (-7.38, "close"), (7.18, "differs")]
)
def test_verdicts_follow_from_the_numbers(ours, verdict):
    assert scorecard.figure("slope", "-7.18", ours).verdict == verdict


def test_a_claim_turns_with_the_evidence():
    figures = load_recorded("talabat").results
    assert scorecard.talabat_demand(figures)[-1].verdict == "does not hold"
    assert scorecard.talabat_demand(figures | {"robust_f": 400})[-1].verdict == "holds"


@pytest.mark.parametrize("path", sorted(RECORDED.glob("*.json")), ids=lambda path: path.stem)
def test_each_record_names_a_command_that_exists(path):
    record = load_recorded(path.stem)
    assert record.command == f"python -m benchmarks.{path.stem}"
    assert (RECORDED.parent.parent / "benchmarks" / f"{path.stem}.py").exists()
    assert f"`{path.stem}`" in (RECORDED.parent.parent / "notebooks/benchmarks.ipynb").read_text()
    assert record.data_sha256 or "real" not in record.data
