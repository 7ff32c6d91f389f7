import json
import os
import subprocess
import sys

import kernel_errors
import pytest
from llvmlite import binding

TARGETS = {"avx2": ("haswell", "+avx,+avx2,+fma"), "generic": ("generic", "")}


def test_the_kernels_equal_dense_algebra_on_this_cpu():
    found = kernel_errors.errors()
    assert found["step"] < 1e-10
    assert found["homing"] < 1e-9
    assert found["slopes"] < 1e-12
    assert found["response"] < 1e-12
    assert found["reverse"] < 1e-10


@pytest.mark.parametrize("target", TARGETS)
def test_the_kernels_equal_dense_algebra_on_a_lesser_cpu(target):
    name, features = TARGETS[target]
    if target == "avx2" and not binding.get_host_cpu_features().get("avx2"):
        pytest.skip("this CPU has no AVX2")
    environment = os.environ | {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    done = subprocess.run([sys.executable, kernel_errors.__file__], env=environment, capture_output=True, check=True)
    found = json.loads(done.stdout)
    assert found["features"] == features
    assert found["step"] < 1e-10
    assert found["homing"] < 1e-9
    assert found["slopes"] < 1e-12
    assert found["response"] < 1e-12
    assert found["reverse"] < 1e-10
