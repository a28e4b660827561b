import importlib

import pytest

from fee_econ.moved import MOVED


@pytest.mark.parametrize("old", [old for old in MOVED if not old.endswith("mlp")])
def test_a_released_path_gives_the_module_that_moved(old):
    assert importlib.import_module(old) is importlib.import_module(MOVED[old])


def test_the_usual_forms_of_import_work():
    import fee_econ.estimators.kclass
    from fee_econ.pricing.pilot_record import Compliance

    from fee_econ.estimators import incidence

    assert fee_econ.estimators.kclass.TwoSLS is fee_econ.TwoSLS
    assert incidence.Incidence.__name__ == "Incidence"
    assert Compliance.__module__ == "fee_econ.experiments.pilots.record"
