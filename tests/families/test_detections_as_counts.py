"""A model of counts that is given only zeros and ones says so, however the table was made."""

import pytest

import caperlib as cl


@pytest.mark.parametrize("family", [cl.NMixture, cl.Removal, cl.DoubleObserver])
@pytest.mark.filterwarnings("ignore::caperlib.CaperlibWarning")
def test_only_zeros_and_ones_get_a_caution_that_a_saved_fit_keeps(family, tmp_path):
    def cautions(fit):
        return [text for text in fit.warnings if "'count' is only ever 0 or 1" in text]

    table = family.simulate(80, abundance=1.5, seed=1).table
    assert not cautions(family(table, site="site", response="count").fit_ml())
    detections = table.assign(count=table["count"].clip(upper=1))
    family(detections, site="site", response="count").fit_ml().save(tmp_path / "fit.nc")
    assert len(cautions(cl.load_fit(tmp_path / "fit.nc"))) == 1
