import numpy as np
import pytest
from reservoir_cases import BAR, CAPILLARY, FLUIDS, GAS, LIVE_OIL, MIXTURE, WATER

from aposteriori_fenicsx.reservoir import Explicit
from aposteriori_fenicsx.reservoir.fluids.kinds import build_fluid
from aposteriori_fenicsx.reservoir.rock.conditions import vessels

BLACK_OIL = build_fluid([FLUIDS["black oil"][0]], [CAPILLARY])


def vessel(count):
    return vessels(np.zeros(count, np.int64), np.zeros(count, np.int64))


def random_states(name, count=300):
    fluid = build_fluid([FLUIDS[name][0]], [CAPILLARY])
    random, names = np.random.default_rng(1), fluid.mixture.components
    amounts = random.uniform(0, 1, (count, len(names))) ** 2 * [300 if name == "gas" else 1 for name in names]
    return fluid, amounts, fluid.flash(amounts, random.uniform(20, 390, count) * BAR, vessel(count))


def black_oil_at(pressure, water=0.2, gas=0.0, ratio=0.0):
    given = Explicit(pressure=[pressure], water=[water], gas=[gas], ratio=ratio)
    states = BLACK_OIL.explicit_states(given, np.zeros(1, np.int64))
    return BLACK_OIL.properties(states, vessel(1))


@pytest.mark.parametrize("name", FLUIDS)
def test_slopes_are_the_derivatives_of_the_properties(name):
    fluid, _, states = random_states(name)
    conditions = vessel(len(states))._replace(rock=np.tile([100 * BAR, 1e-9], (len(states), 1)))
    slopes = fluid.properties(states, conditions).slopes
    for j in range(slopes.shape[2]):
        step = np.eye(states.shape[1])[j] * (10.0 if j == 0 else 1e-7)
        ahead, behind = (fluid.properties(states + sign * step, conditions).values for sign in (1, -1))
        miss = np.abs((ahead - behind) / (2 * step[j]) - slopes[:, :, j])
        assert (miss <= 1e-5 * np.abs(slopes[:, :, j]).max(axis=0) + 1e-14 * np.abs(ahead) / step[j]).all()


@pytest.mark.parametrize("name", FLUIDS)
def test_a_flash_gives_back_the_proportions_of_the_amounts(name):
    fluid, amounts, states = random_states(name)
    found = fluid.properties(states, vessel(len(states)))
    factors = found.values[:, : amounts.shape[1]] / amounts
    assert factors == pytest.approx(factors[:, :1] * np.ones_like(factors), rel=1e-5)
    assert found.saturations.sum(axis=1) == pytest.approx(1)
    if "gas" in fluid.mixture.phases and "dead" not in name:
        assert 0 < np.mean(found.saturations[:, -1] > 0) < 1


def test_inverse_volume_factor_and_fluidity_of_gas_are_linear_between_rows():
    found = black_oil_at(150 * BAR - 0.1 * BAR, gas=0.4)
    factors, viscosities = np.array(GAS.volume_factors[1:3]), np.array(GAS.viscosities[1:3])
    assert found.values[0, 8] == pytest.approx(np.mean(1 / factors))
    assert found.values[0, -1] == pytest.approx(0.9 * 0.25 * np.mean(1 / (factors * viscosities)))


def test_a_branch_of_one_row_is_compressed_like_the_next_full_one():
    found = black_oil_at(320 * BAR, ratio=60.0)
    factor, viscosity = 1.2 * 1.33 / 1.4, 1.2e-3 * 1e-3 / 8e-4
    assert found.values[0, 1] == pytest.approx(0.8 / factor)
    assert found.values[0, 11] == pytest.approx(1 / (factor * viscosity))


def test_oil_beside_free_gas_is_saturated():
    assert black_oil_at(185 * BAR, gas=0.1).ratios[0, 0] == pytest.approx(np.mean(LIVE_OIL.ratios[1:]))


def test_water_follows_the_series_of_its_compressibility():
    x = WATER.compressibility * 100 * BAR
    assert black_oil_at(300 * BAR, water=1.0).values[0, 0] == pytest.approx((1 + x + x * x / 2) / 1.02, rel=1e-12)


def test_oil_among_three_phases_takes_the_weighted_mean_of_its_two_curves():
    found = black_oil_at(120 * BAR, water=0.5, gas=0.1)
    assert found.values[0, 11] * 1.2 * 1.2e-3 == pytest.approx((0.3 * 0.5**2 + 0.1 * 0.5**3) / 0.4, rel=1e-5)


def test_two_phases_share_each_component_by_its_k_value():
    fluid, pressure = build_fluid([MIXTURE], [CAPILLARY]), 100 * BAR
    given = Explicit(pressure=[pressure], water=[0.0], composition=[0.5, 0.2, 0.3])
    found = fluid.properties(fluid.explicit_states(given, np.zeros(1, np.int64)), vessel(1))
    oil, gas = found.values[0, -6:].reshape(2, 3)
    assert (gas / gas.sum()) / (oil / oil.sum()) == pytest.approx(
        np.array(MIXTURE.k_values) @ [1, 1 / pressure, pressure]
    )
