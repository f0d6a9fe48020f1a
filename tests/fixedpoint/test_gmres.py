"""The linear solver behind Newton's method and the derivatives."""

import re

import jax
import numpy as np
import pytest

from bepjax.fixedpoint.steps.gmres import restarted_gmres


@pytest.fixture(scope="module")
def system():
    rng = np.random.default_rng(0)
    matrix = np.eye(40) + 0.2 * (rng.standard_normal((40, 40)) + 1j * rng.standard_normal((40, 40)))
    b = rng.standard_normal(40) + 0j
    solver = jax.jit(lambda matrix, b: restarted_gmres(lambda v: matrix @ v, lambda v: v, b, 1e-12, 3))
    return matrix, b, solver.lower(matrix, b).compile()


def test_gmres_agrees_with_a_direct_solve(system):
    matrix, b, solver = system
    y, residual = solver(matrix, b)
    assert residual < 1e-12
    np.testing.assert_allclose(y, np.linalg.solve(matrix, b), atol=1e-9)


def test_no_kernel_holds_slices_whose_names_xla_can_confuse(system):
    """If dynamic_slice.N and dynamic-slice.N meet in a kernel it hangs. N depends on the rest of the program."""
    kernels = re.findall(r"^%fused_computation.*?^}", system[-1].as_text(), re.DOTALL | re.MULTILINE)
    assert kernels
    assert not any("%dynamic_slice" in kernel and "%dynamic-slice" in kernel for kernel in kernels)
