import pytest

from torch_rcc.cli import main


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in ``tmp_path``. Return what it printed: its errors if it is to fail, or if ``errors`` is set."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments, status=0, errors=False):
        found = main([str(argument) for argument in arguments])
        captured = capsys.readouterr()
        assert found == status, captured.err
        return captured.err if status or errors else captured.out

    return run
