import mpmath
import numpy as np
import pytest

from thickbrick_coffea.fit.asimov import asimov_q0


def test_q0_with_background_variance_is_cowans():
    with mpmath.workdps(60):
        for s, b, v in [(5, 10, 4), (1e-6, 100, 30), (300, 2, 1e-9), (2, 0.1, 0.05)]:
            s, b, v = map(mpmath.mpf, (s, b, v))
            n = s + b
            exact = n * mpmath.log(n * (b + v) / (b * b + n * v))
            exact -= b * b / v * mpmath.log(1 + v * s / (b * (b + v)))
            found = asimov_q0(*(np.array(float(one)) for one in (s, b, v)))
            assert found == pytest.approx(float(2 * exact), rel=1e-7)
