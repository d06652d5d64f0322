import pytest

from tests.report.browser import tabs_in


@pytest.fixture(params=["chromium", "firefox"])
def browser(request):
    return request.param


@pytest.fixture
def new_tab(browser):
    with tabs_in(browser) as new_tab:
        yield new_tab
