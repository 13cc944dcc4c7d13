"""Collections of quantiles."""

import numpy as np
import pytest
from support import clustered

from qmixed import ModelWarning, load, lqmm

DATA = (
    clustered(clusters=40)
    .assign(w=lambda d: 0.5 + d.g % 3, secret="unused words")
    .set_axis(np.arange(200)[::-1])
)
FITS = lqmm("y ~ x + b + (x | g)", data=DATA, tau=[0.4, 0.5, 0.6])


def test_part_of_a_collection(tmp_path):
    part = FITS[[0.6, 0.4]]
    assert part.params.equals(FITS.params[[0.6, 0.4]]) and part.update().tau == [0.6, 0.4]
    assert part.difference(0.4, 0.6).equals(FITS.difference(0.4, 0.6))
    part.save(tmp_path / "part")
    assert load(tmp_path / "part").params.equals(part.params)
    with pytest.raises(KeyError, match=r"0\.3"):
        FITS[[0.3]]


def test_quantiles_that_cross_at_level_one_say_so():
    fits = lqmm("y ~ x + b + (x | g)", data=DATA, tau=[0.45, 0.5, 0.55])
    far = DATA.assign(x=30)
    count = (np.diff([fit.predict(far, level=1) for fit in fits], axis=0) < 0).any(axis=0).sum()
    with pytest.warns(ModelWarning, match=f"cross in {count} of 200"):
        fits.predict(far, level=1)
    assert (np.diff(fits.predict(far, level=1, rearrange=True)) >= 0).all()
