import pytest

from floq_tf._src.utils import plotting


@pytest.fixture
def figures(monkeypatch):
    """Collects a report's figures instead of drawing them, which is most of its time."""
    made = []
    monkeypatch.setattr(plotting, "to_png", lambda figure: made.append(figure) or b"")
    return made
