import pytest

from leakflow.schemas.errors import InputError
from leakflow.schemas.site import Site
from leakflow.storage.toml_files import load_toml
from leakflow.tasks.model.sensors import conversion
from support.sites import GAS, gas_table, toml_text


def with_unit(unit, sensor="F_IN", **fluid):
    table = gas_table(fluid=GAS | fluid)
    table["sensors"][sensor]["unit"] = unit
    return table


# A million standard cubic feet is 28,328 m3 at 15 °C and 1 atm, and a normal m3 is 1.0549 of those.
@pytest.mark.parametrize(
    ("unit", "m3_h"), [("Sm3/h", 1), ("Nm3/h", 1.0549), ("MMSCFD", 28_328 / 24)]
)
def test_standard_volumes_become_mass(unit, m3_h):
    site = Site.model_validate(with_unit(unit, standard_density_kg_m3=0.72))
    assert conversion(unit, site)[0] == pytest.approx(0.72 * m3_h / 3600, rel=1e-4)


def test_a_relative_density_stands_in_for_the_standard_one():
    site = Site.model_validate(with_unit("Sm3/h", relative_density=0.6))
    assert conversion("Sm3/h", site)[0] == pytest.approx(0.6 * 1.2255 / 3600)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (with_unit("Sm3/h"), "add fluid.standard_density_kg_m3"),
        (with_unit("m3/h"), "sensors.F_IN.unit: 'm3/h' is for liquids"),
        (with_unit("m", "P_IN"), "for a gas use bara or barg"),
        (
            gas_table(sensors={k: s for k, s in gas_table()["sensors"].items() if k != "P_OUT"}),
            "at each end",
        ),
        (
            gas_table(fluid=GAS | {"sound_speed": 1}),
            "fluid.sound_speed: unknown key; did you mean 'sound_speed_m_s'",
        ),
        (
            gas_table(fluid={"kind": "steam"}),
            "fluid.kind: missing or unknown; use one of 'liquid', 'gas'",
        ),
    ],
)
def test_what_the_gas_models_cannot_take_is_refused_with_the_reason(table, words, tmp_path):
    (tmp_path / "site.toml").write_text(toml_text(table))
    with pytest.raises(InputError, match=words):
        load_toml(tmp_path / "site.toml", Site)
