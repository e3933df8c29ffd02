"""The roles that columns' names suggest."""

import pytest

from orderlib.cohort.proposal.names import TREATMENT, says


@pytest.mark.parametrize("name", ["EXDOSE", "EXDOSTOT", "EXTRT", "TRT01P", "dailydose", "Dosing", "dose_mg"])
def test_a_treatment_is_known_by_its_name(name):
    assert says(TREATMENT, name)


@pytest.mark.parametrize("name", ["aldosterone", "acidosis", "glucose", "endoscopy", "HGB"])
def test_a_measurement_is_not_taken_for_a_treatment(name):
    assert not says(TREATMENT, name)
