import pytest

from tests.sites.clinic import open_clinic
from tests.support.sites import SiteWorld


@pytest.fixture
def world(tmp_path):
    with SiteWorld(tmp_path) as made:
        yield made


@pytest.fixture
def clinic(world):
    return open_clinic(world)
