from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of outside data beside the checkout."""
    if not SHARED.is_dir():
        pytest.skip("the folder ../shared, with the real data, is absent")
    return SHARED


@pytest.fixture(scope="session")
def cases():
    """The folder of simulated studies with known answers."""
    return Path(__file__).parent / "cases"


@pytest.fixture(scope="session")
def small_fit():
    """The first model of `studies.small_study`, fitted."""
    from studies import small_study

    return small_study().fit()
