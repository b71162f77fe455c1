import numpy as np
import pytest

from roadfuse.plugins.estimators.assimilation.noise import smooth, two_scales


def road_with_ramps(cell_m):
    corridor = np.repeat([0, 1, 2], [40, 1, 2])
    return corridor, np.r_[(np.arange(40) + 0.5) * cell_m, 100, 150, 450]


@pytest.mark.parametrize("cell_m", [40, 120, 175, 375, 500, 1000])
def test_noise_has_the_covariance_of_its_two_scales_whatever_the_cells(cell_m):
    places = road_with_ramps(cell_m)
    noise, narrow, broad = (
        each.toarray() for each in (two_scales(*places, 300), smooth(*places, 300), smooth(*places, 1200))
    )
    covariance = noise @ noise.T
    np.testing.assert_allclose(covariance, 0.7 * narrow @ narrow.T + 0.3 * broad @ broad.T, atol=1e-8)
    np.testing.assert_allclose(np.diag(covariance), 1)
    assert not covariance[:40, 40:].any()


def test_long_cells_take_one_draw_each():
    assert two_scales(*road_with_ramps(500), 300).shape == (43, 43)
