"""The interface that all learned models and their fits share."""

from pathlib import Path

import pytest
import xarray as xr
from textbook import letkf_weights

import xda

FIXTURES = Path(__file__).parents[1] / "fixtures"
TRUTH = xda.Lorenz63(dt=0.1, substeps=10).simulate(steps=300, seed=0)
FIRST = TRUTH.isel(time=0).da.perturb(10, 1.0, seed=1)
OBS = TRUTH.da.observe(error=0.5, seed=2)
BASE = xda.Lorenz63(rho=29, dt=0.1, substeps=10)


def test_the_stored_learned_models_have_public_classes():
    found = {type(xda.load_model(path)) for path in FIXTURES.glob("model_v1_*.nc")}
    learned = {kind for kind in found if kind.__module__.startswith("xda.learn")}
    assert len(learned) == 7
    assert all(getattr(xda, kind.__name__) is kind for kind in learned)
    assert {kind.__name__ for kind in learned} <= set(xda.__all__)


@pytest.fixture(scope="module")
def diffusion():
    return TRUTH.da.fit_diffusion(seed=0)


@pytest.mark.parametrize("call", ["forecast", "hindcast"])
@pytest.mark.parametrize("kind", ["random", "function"])
def test_member_dim_names_the_members_of_a_forecast(call, kind, diffusion):
    def shaken(ds, dt, rng):
        return ds + rng.normal()

    model = diffusion if kind == "random" else shaken
    usual = TRUTH.head(time=4).expand_dims(member=5)
    expected = getattr(usual.da, call)(model, 3, seed=0)
    result = getattr(usual.rename(member="draw").da, call)(model, 3, member_dim="draw", seed=0)
    xr.testing.assert_identical(result.rename(draw="member"), expected)
    assert result.x.std("draw").max() > 0.1


@pytest.mark.parametrize("dim", ["absent", "site", "time"])
def test_a_wrong_member_dim_is_refused(dim):
    with pytest.raises(ValueError, match=f"member_dim='{dim}'"):
        xda.Lorenz96().simulate(steps=2, seed=0).da.forecast(xda.Lorenz96(), 1, member_dim=dim)


def test_member_dim_names_the_members_of_a_density(diffusion):
    renamed = FIRST.rename(member="draw")
    assert diffusion.density(renamed, 2, member_dim="draw").identical(diffusion.density(FIRST, 2))
    drawn = diffusion.sample(renamed, 2, 4, member_dim="draw", seed=0)
    assert drawn.rename(draw="member").identical(diffusion.sample(FIRST, 2, 4, seed=0))


def hybrid(**options):
    return OBS.da.fit_hybrid(BASE, width=10, seed=3, **options)


def semiparametric(**options):
    obs, noise = OBS.head(time=100), {"rho": 0.3}
    return obs.da.fit_semiparametric(BASE, "rho", delays=1, noise=noise, seed=3, **options)


@pytest.mark.filterwarnings("ignore::UserWarning")  # of fits as small as these
@pytest.mark.parametrize("fit", [hybrid, semiparametric])
def test_fits_take_the_options_of_the_filter_alike(fit):
    def forecast(**options):
        return TRUTH.da.forecast(fit(**options), 2, seed=0)

    usual = forecast(ensemble=FIRST)
    assert forecast(ensemble=FIRST.rename(member="draw"), member_dim="draw").identical(usual)
    assert forecast(ensemble=10, member_dim="draw").identical(forecast(ensemble=10))
    assert not forecast(ensemble=FIRST, method="denkf").equals(usual)
    xr.testing.assert_allclose(forecast(ensemble=FIRST, method=letkf_weights), usual, atol=1e-4)
    with pytest.raises(TypeError, match="sets 'keep'"):
        fit(keep="members")
    with pytest.raises(TypeError, match="radios"):
        fit(radios=3)


@pytest.mark.parametrize("option", [{"members": 50}, {"inflation": 1.1}, {"localize": True}])
def test_the_smoother_of_rafda_warns_of_what_it_ignores(option):
    obs = xda.Lorenz63(dt=0.02).simulate(steps=300, seed=0).da.observe(error=0.5, seed=1)
    with pytest.warns(UserWarning, match=f"ignores '{next(iter(option))}'\\."):
        obs.rfm.rafda(width=10, seed=0, **option)
