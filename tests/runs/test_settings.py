import datetime as dt

import pytest
import yaml

from lovcli.errors import InputError
from lovcli.runs.config import MAX_BYTES, read_config, read_overrides
from lovcli.settings import Settings, resolve_settings

CONFIG = "# réglages\nmodel:\n  kappa: 6.5\n\nmarket:\n  date: 2026-03-02\n"


@pytest.fixture
def load(tmp_path):
    def load(content):
        path = tmp_path / "settings.yaml"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return resolve_settings(read_config(path))

    return load


def assign(*assignments):
    return resolve_settings(read_overrides(None, assignments, {}))


def test_each_layer_overrides_only_what_it_names(tmp_path):
    config = tmp_path / "settings.yaml"
    config.write_text("seed: 2\nmodel: {kappa: 2, corridors: 20}")
    saved = {"seed": 1, "model": {"kappa": 1, "corridors": 10, "sensitivity": {"kind": "zero"}}}
    overrides = read_overrides(config, ["seed=3", "model.kappa=3"], {"seed": 0, "device": None})
    settings = resolve_settings(saved, overrides)
    assert (settings.seed, settings.model.kappa, settings.model.corridors) == (0, 3, 20)
    assert (settings.model.sensitivity.kind, settings.device) == ("zero", "cpu")


def test_every_setting_survives_being_saved(load):
    settings = assign(
        "market.dividends=[{ex_date: 2026-05-01, amount: 0.25}]",
        "market.symbol='null'",
        "market.rate=1e-5",
        "input.separator=tab",
        "input.columns.bid=Geld",
    )
    assert load(yaml.safe_dump(settings.model_dump(mode="json"))) == settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_resaved_config_means_the_same(load, encoding, line_end):
    settings = load(CONFIG.replace("\n", line_end).encode(encoding))
    assert (settings.model.kappa, settings.market.date) == (6.5, dt.date(2026, 3, 2))


@pytest.mark.parametrize("symbol", ["ON", "NO", "TRUE", "0700", "1E3"])
def test_tickers_are_not_guessed_to_be_numbers_or_booleans(load, symbol):
    assert load(f"market: {{symbol: {symbol}}}").market.symbol == symbol
    assert assign(f"market.symbol={symbol}").market.symbol == symbol


@pytest.mark.parametrize("content", ["", "# nothing\n", "filters:\nmodel:\n  sensitivity:\n"])
def test_an_empty_file_or_section_changes_nothing(load, content):
    assert load(content) == Settings()


def test_set_takes_punctuation_as_typed_and_null_unsets():
    assert assign("input.separator=|").input.separator == "|"
    assert assign("market.spot=5", "market.spot=null").market.spot is None


def test_a_few_aliases_are_fine(load):
    assert load("filters: {min_days: &days 9, max_days: *days}").filters.max_days == 9


ALIAS_BOMB = "a0: &a0 [x, x]\n" + "".join(
    f"a{n}: &a{n} [{', '.join([f'*a{n - 1}'] * 9)}]\n" for n in range(1, 15)
)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("seed: 1\nseed: 2", "line 2 gives 'seed' twice"),
        ("model:\n\tkappa: 1", "line 2 is not valid YAML.*spaces"),
        ("model:\n  kappa: 6,5", "model.kappa = '6,5'"),
        ("market:\n  date: 02/03/2026", "market.date = '02/03/2026'"),
        ("model:\n  kappa: .nan", "model.kappa"),
        ("model.kappa: 3", "nest the parts"),
        ("seed: !!python/object/apply:os.getpid []", "has the tag"),
        ("[1, 2]", "does not hold settings"),
        ("? [a]\n: 1", "not a word"),
        pytest.param(ALIAS_BOMB, "aliases", id="alias bomb"),
        ("a: &a [*a]", "aliases"),
        pytest.param("a: " + "[" * 5000, "levels", id="deep"),
        pytest.param("#" * (MAX_BYTES + 1), "over 256 kB", id="large"),
        (b"PK\x03\x04\x00\x00\x08\x00\xff", "text"),
    ],
)
def test_a_bad_config_is_refused_with_its_cause(load, content, message):
    with pytest.raises(InputError, match=message):
        load(content)


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("model.kapa=3", "Unknown setting model.kapa. Did you mean model.kappa"),
        ("modle.kappa=3", "Did you mean model.kappa"),
        ("kappa=3", "Did you mean model.kappa"),
        ("filters.colour=red", "The keys are max_spread"),
        ("model=3", "group of settings. The keys are .*kappa"),
        ("market.carry=guess", "'spread' or 'fixed'"),
        ("seed", "not KEY=VALUE"),
    ],
)
def test_a_bad_assignment_is_refused_with_a_remedy(assignment, message):
    with pytest.raises(InputError, match=message):
        assign(assignment)


@pytest.mark.parametrize(
    ("spelt", "plain"),
    [
        ("pricing.paths=1e4", "pricing.paths=10000"),
        ("pricing.paths=1.6E+4", "pricing.paths=16000"),
        ("filters.max_days=None", "filters.max_days=null"),
        ("market.rate=3.7%", "market.rate=0.037"),
        ("market.rate=-25 bp", "market.rate=-0.0025"),
        ("market.exercise=European", "market.exercise=european"),
        ("model.kind=Running-Max", "model.kind=running_max"),
        ("market.dividends=", "market.dividends=[]"),
        ("market.date=2 Mar 2026", "market.date=2026-03-02"),
        ("device=CPU", "device=cpu"),
    ],
)
def test_a_setting_is_taken_as_people_spell_it(spelt, plain):
    assert assign(spelt) == assign(plain)


def test_a_ticker_is_never_respelt():
    assert assign("market.symbol=NONE").market.symbol == "NONE"


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("pricing.paths=1.2345e3", "integer"),
        ("pricing.paths=1e999999999", "integer"),
        ("market.spot=100%", "number"),
        ("market.dividends=[{ex_date: 2026-05-01, amount: 2%}]", "number"),
        ("model.corridor_reach=1e-30", "0.000001. Standard deviations"),
        ("model.running.beta=1e6", "10000. Relative change.*The default is 1"),
    ],
)
def test_a_value_that_cannot_be_meant_is_refused_with_a_hint(assignment, message):
    with pytest.raises(InputError, match=message):
        assign(assignment)
