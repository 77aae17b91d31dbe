import pytest

from tests.support.browser import chromium


@pytest.fixture(scope="module")
def browser(needs):
    needs("chromium")
    with chromium() as browser:
        yield browser
