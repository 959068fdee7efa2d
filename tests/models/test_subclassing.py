"""What happens to a user's subclass of a model."""

import pytest

import xda

TRUTH = xda.Lorenz63().simulate(steps=5, seed=0)


class Mine(xda.Model):
    def step(self, ds, dt):
        return ds + dt


@pytest.mark.parametrize(
    "use",
    [
        lambda model, path: TRUTH.da.forecast(model, 2),
        lambda model, path: TRUTH.da.hindcast(model, 2),
        lambda model, path: (
            TRUTH.isel(time=0).da.perturb(4, 1.0, seed=0).da.enkf(TRUTH, obs_error=1.0, model=model)
        ),
        lambda model, path: TRUTH.da.fit_hybrid(model),
        lambda model, path: TRUTH.rfm.fit_closure(model),
        lambda model, path: model.save(path),
    ],
)
def test_using_a_subclass_of_model_says_what_to_do(use, tmp_path):
    model = Mine()
    with pytest.raises(TypeError, match=r"Mine.*from_function"):
        use(model, tmp_path / "model.nc")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["dt", "parameters"])
def test_setting_a_step_or_parameters_says_what_to_do(name):
    with pytest.raises(AttributeError, match=f"{name}.*from_function"):
        setattr(Mine(), name, 0.1)


def test_the_advice_works():
    model = xda.Model.from_function(Mine().step, dt=1.0)
    assert TRUTH.da.forecast(model, 2).x[-1] == pytest.approx(float(TRUTH.x[-1]) + 2)


def test_a_subclass_of_a_test_system_runs():
    class Ring(xda.Lorenz96):
        def energy(self, ds):
            return (ds.u**2).sum("site")

    start = Ring().simulate(steps=2, seed=0)
    assert start.da.forecast(Ring(), 3).identical(start.da.forecast(xda.Lorenz96(), 3))
