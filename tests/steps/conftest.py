import logging

import pytest


@pytest.fixture
def logged(caplog):
    """A function that gives the warnings which PyMC has logged for the steps so far."""
    return lambda: [
        record.getMessage()
        for record in caplog.records
        if record.name == "pymc.stats.convergence" and record.levelno >= logging.WARNING
    ]
