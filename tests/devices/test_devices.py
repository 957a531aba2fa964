import pytest
from torch.utils import backend_registration

from tests.helpers import ROOT, python
from torch_rcc.cli import main


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"),
    reason="this torch cannot make a device in Python",
)
def test_everything_runs_on_a_second_device():
    result = python("-m", "pytest", "-q", "--tb=short", "tests/devices/on_device.py", check=False)
    assert result.returncode == 0, result.stdout[-6000:]


@pytest.mark.parametrize("device", ["cuda:99", "abacus", "meta"])
def test_a_device_that_is_not_there_is_named(device, photos, tmp_path, capsys):
    for command in (["compress"], ["train", "--recipe", str(ROOT / "models" / "compact-v1")], ["eval"]):
        assert main([*command, str(photos), "-o", str(tmp_path / "out"), "--device", device]) == 1
        assert f"cannot use the device '{device}'" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()
