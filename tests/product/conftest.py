import pytest

import gnssrx


@pytest.fixture(scope="session")
def made(tmp_path_factory):
    """Six satellites from a low orbit, for just long enough to give some solutions."""
    return gnssrx.simulate(
        "leo",
        tmp_path_factory.mktemp("samples"),
        start="2300:303028",
        duration_s=26,
        constellation={"sat": "G03,G04,G18,G23,G24,G28"},
        band={"sample_rate_hz": 2.048e6, "format": "ci4"},
    )


@pytest.fixture(scope="session")
def finished(made, tmp_path_factory):
    """The output folder of a run. Copy it before changing it."""
    folder = tmp_path_factory.mktemp("run")
    gnssrx.run(made.inputs, folder, signal="L1CA", cn0=39)
    return folder
