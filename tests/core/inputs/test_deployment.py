import pytest
from support.files import registry, write

from roadfuse.core.inputs.deployment import check_plugins, load_deployment, parse_overrides, with_overrides
from roadfuse.networks.errors import InputError

TEXT = 'name = "Süd"\n[network]\npath = "n"\n[[sources]]\nname = "loops"\nsensor = "loop"\n[od]\nhistoric = "od.csv"\n'


def load(folder, content=TEXT, *changes):
    return load_deployment(write(folder, {"d.toml": content}) / "d.toml", parse_overrides(changes))


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "cp1252")),
        TEXT.replace("\n", "\r"),
        TEXT.replace('"', "”"),
    ],
)
def test_other_ways_of_saving(tmp_path, content):
    assert load(tmp_path, content) == load(tmp_path)


def test_overrides_reach_sources_by_name_or_number(tmp_path):
    changes = ("sources.loops.noise.speed.sd=4", "sources.0.speed_mean=harmonic", "od.historic.sheet=am")
    deployment = with_overrides(load(tmp_path, TEXT, *changes), {"seed": 3}, ["R1"])
    source, historic = deployment.sources[0], deployment.od.historic
    assert (source.noise["speed"].sd, source.speed_mean, historic.path, historic.sheet) == (
        4,
        "harmonic",
        "od.csv",
        "am",
    )
    assert (deployment.seed, deployment.without) == (3, ["R1"])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("sources.lops.path=x", "did you mean 'loops'"),
        ("sources.loops.sensor=lop", "sources.loops.sensor: .* did you mean 'loop'"),
        ("sources.loops.pth=x", "sources.loops.pth: unknown key; did you mean 'path'"),
        ("plugins.format.polyline.interval_s=-1", "plugins.format.polyline.interval_s"),
        ("seed", "KEY=VALUE"),
    ],
)
def test_errors_name_the_key(tmp_path, change, message):
    with pytest.raises(InputError, match=message):
        check_plugins(load(tmp_path, TEXT, change), registry())
