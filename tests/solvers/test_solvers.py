import diffrax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxobs as jo


def test_the_exact_solver_works_in_diffeqsolve():
    term = diffrax.ODETerm(lambda t, x, _: -50 * x + t)
    solution = diffrax.diffeqsolve(term, jo.ExactLinear(), 0, 2, 1.0, jnp.ones(1))
    assert_allclose(solution.ys[0, 0], 2 / 50 - 1 / 2500, rtol=1e-12)


def worst_between_steps(solver, field, exact, step):
    ts = np.linspace(0, 2, 83)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(field),
        solver,
        0,
        2,
        jnp.array(step),
        exact(0.0),
        saveat=diffrax.SaveAt(ts=ts),
    )
    return np.abs(solution.ys - exact(ts)).max()


@pytest.mark.slow
@pytest.mark.parametrize(("solver", "order"), [(jo.RK4(), 4), (jo.ExactLinear(), 2)])
def test_dense_output_has_the_solvers_order_on_a_nonlinear_flow(solver, order):
    def field(t, x, _):
        return x * (1 - x)

    def logistic(t):
        return 1 / (1 + 9 * np.exp(-t))

    coarse, fine = (worst_between_steps(solver, field, logistic, h) for h in (0.2, 0.1))
    assert_allclose(np.log2(coarse / fine), order, atol=0.3)


@pytest.mark.slow
def test_the_exact_solver_is_exact_between_its_steps():
    def exact(t):
        return t / 3 - 1 / 9 + np.exp(-3 * t)

    assert worst_between_steps(jo.ExactLinear(), lambda t, x, _: t - 3 * x, exact, 1.0) < 1e-13


@pytest.mark.slow
@pytest.mark.parametrize("solver", [jo.RK4(), jo.ExactLinear()])
def test_sums_of_terms_and_controls_work(solver):
    path = diffrax.LinearInterpolation(jnp.array([0.0, 1.0]), jnp.array([[0.0, 0.0], [2.0, 1.0]]))
    terms = diffrax.MultiTerm(
        diffrax.ODETerm(lambda t, x, _: -x),
        diffrax.ControlTerm(lambda t, x, _: jnp.array([[1.0, 3.0]]), path),
    )
    solution = diffrax.diffeqsolve(terms, solver, 0, 1, 0.05, jnp.zeros(1))
    assert_allclose(solution.ys[0], 5 * (1 - np.exp(-1)), rtol=1e-6)


PENDULUM = jo.HighGainObserver(jo.TriangularPlant(2, lambda x, u: jnp.array([0, -jnp.sin(x[0])])))
LOG = jo.Log(np.arange(100) * 0.01, np.sin(np.arange(100) * 0.03))


@pytest.mark.slow
def test_the_exact_solver_takes_an_observers_nonlinear_flow():
    expected = jo.estimate(PENDULUM, LOG).x
    difference = np.abs(jo.estimate(PENDULUM, LOG, solver=jo.ExactLinear()).x - expected).max()
    # With no difference at all, the solver would have been ignored.
    assert 1e-10 < difference < 1e-4


@pytest.mark.parametrize(
    "solver",
    [
        diffrax.KenCarp4(),
        diffrax.Sil3(),
        diffrax.LeapfrogMidpoint(),
        diffrax.SemiImplicitEuler(),
        diffrax.EulerHeun(),
    ],
)
def test_a_solver_that_cannot_serve_is_refused_by_name(solver):
    with pytest.raises(ValueError, match=f"{type(solver).__name__} needs.*Tsit5"):
        jo.estimate(PENDULUM, LOG, solver=solver)
