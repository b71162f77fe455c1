"""One test for each check of each plugin. Install the package first."""

import pytest

from roadfuse.testing import checks_for

NAMES = ("magnetometer", "dwell-time", "triangular", "plain-enkf", "device-shares")


@pytest.mark.parametrize("check", [check for name in NAMES for check in checks_for(name)], ids=str)
def test_contract(check):
    check()
