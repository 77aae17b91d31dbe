import pytest


@pytest.fixture(scope="module")
def browser(needs):
    from tests.support.browser import chromium  # not at the top, because `make test-lowest` has no Playwright

    needs("chromium")
    with chromium() as browser:
        yield browser
