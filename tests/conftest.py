import matplotlib
import pytest

from tests import models

matplotlib.use("Agg")


@pytest.fixture(scope="session")
def klein():
    """Klein's Model I with the default prior, and its posterior."""
    model = models.example("klein")
    return model, model.fit(random_seed=1, progressbar=False)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
