import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import jaxsbl

pytestmark = pytest.mark.slow

SCRIPT = [sys.executable, str(Path(__file__).with_name("on_devices.py"))]
# A network namespace with loopback alone, and a host name that resolves to it.
ISOLATED = ["unshare", "--map-root-user", "--net", "--uts", "sh", "-c"]
ISOLATED += ['ip link set lo up && hostname localhost && [ "$(ip -o link | wc -l)" = 1 ] && exec "$@"', "sh"]


def succeeds(command):
    process = subprocess.run(command, capture_output=True, text=True, timeout=400)
    assert process.returncode == 0, process.stdout + process.stderr


def test_virtual_devices_give_the_one_device_answer():
    succeeds([*SCRIPT, "virtual_devices"])


def test_groups_and_observations_work_with_explicit_axes_and_draws_in_shard_map():
    succeeds([*SCRIPT, "other_models"])


def test_two_processes_give_the_one_device_answer(tmp_path):
    if not shutil.which("unshare") or subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("cannot make a network namespace with loopback alone: that needs Linux, unshare and ip")
    succeeds([*ISOLATED, *SCRIPT, "two_processes", str(tmp_path)])
    assert jaxsbl.load_sweep(tmp_path).done.all()
